"""Takes the attack's gradients back through a function in torch."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe
from dmac_gym.game.policy import Back, NoGradient

FEW_OUTPUTS = (
    16  # with more actions in a row, a backward pass for each step is quicker than one for each action
)
ROWS = 8192  # that are differentiated at a time


def differentiated(
    function: Callable[..., Any], inputs: list[Any]
) -> tuple[list[Tensor], Callable[[Any], list[Tensor]]]:
    """The tensors that `function` returns; and a function from their weights to the gradients.

    The last outputs may be given no weight, as the state has none at an episode's last step.
    """
    with _recording():
        leaves = [torch.as_tensor(each).detach().clone().requires_grad_() for each in inputs]
        returned = function(*leaves)

    def gradients(weights: Any) -> list[Tensor]:
        with _recording():
            pairs = [
                (each, weight) for each, weight in zip(returned, weights, strict=False) if each.requires_grad
            ]
            if not pairs:
                return [*map(torch.zeros_like, leaves)]
            outputs = [each for each, _ in pairs]
            shaped = [torch.as_tensor(weight).to(each).reshape(each.shape).clone() for each, weight in pairs]
            return list(
                torch.autograd.grad(outputs, leaves, shaped, retain_graph=True, materialize_grads=True)
            )

    return returned, gradients


@contextmanager
def _recording() -> Iterator[None]:
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    except Exception as error:  # as when a module leaves torch for NumPy
        raise NoGradient(describe(error)) from error


class Steps:
    """The observations that a function without memory gets in one episode.

    On a small network, torch's time is nearly all overhead for each call. So the steps are played without
    gradients, and the slopes of all of them are then found in a few large calls.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function, self._seen = function, list[Floats]()

    def add(self, seen: Floats) -> Back:
        self._seen.append(seen)
        t = len(self._seen) - 1

        def back(d_actions: Floats, _: Any) -> tuple[Floats, None]:
            d_actions = d_actions.reshape(len(seen), -1).astype(np.float32, copy=False)
            if d_actions.shape[1] > FEW_OUTPUTS:
                return self._differentiated(seen)[1]([d_actions])[0].numpy(), None
            return np.einsum("ra,ar...->r...", d_actions, self._slopes[:, t]), None

        return back

    def _differentiated(self, rows: Floats) -> Any:
        return differentiated(lambda leaf: [self._function(leaf).reshape(len(leaf), -1)], [rows])

    @cached_property
    def _slopes(self) -> Floats:
        """`(actions, steps, rows, ...)`: each action's gradient by its row of the observations."""
        rows, parts = np.concatenate(self._seen), []
        for part in np.array_split(rows, math.ceil(len(rows) / ROWS)):
            (actions,), gradients = self._differentiated(part)
            parts.append(
                [gradients([one.expand_as(actions)])[0].numpy() for one in torch.eye(actions.shape[1])]
            )
        return np.concatenate(parts, axis=1).reshape(-1, len(self._seen), *self._seen[0].shape)
