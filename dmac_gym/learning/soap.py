"""The optimiser SOAP, of Vyas and others (arXiv:2409.11321), for small networks."""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.97
TURN_EVERY = 5  # updates


class Soap(torch.optim.Optimizer):
    """Adam, in the principal axes of each weight matrix's gradients.

    A gradient through a whole episode is costly, and this gets further with each one than Adam does.
    """

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__(weights, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in group["params"]:
            state, gradient = self.state[weight], torch.atleast_2d(weight.grad)
            count = state["count"] = state.get("count", 0) + 1

            def mean(name: str, value: Tensor, kept: float) -> Tensor:
                state[name] = kept * state.get(name, 0) + (1 - kept) * value  # noqa: B023
                unbiased: Tensor = state[name] / (1 - kept**count)  # noqa: B023
                return unbiased

            rows = mean("rows", gradient @ gradient.T, MEMORY)
            columns = mean("columns", gradient.T @ gradient, MEMORY)
            if count < TURN_EVERY or count % TURN_EVERY == 0:
                state["left"] = torch.linalg.eigh(rows.double())[1].float()
                state["right"] = torch.linalg.eigh(columns.double())[1].float()
            left, right = state["left"], state["right"]
            size = mean("squares", (left.T @ gradient @ right) ** 2, MEMORY).sqrt() + 1e-10
            turned = (left.T @ mean("momentum", gradient, MOMENTUM) @ right / size).clamp(-2, 2)
            weight -= group["lr"] * (left @ turned @ right.T).reshape(weight.shape)
