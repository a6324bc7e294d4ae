"""Users' torch modules and Stable-Baselines3 models as policies that the attack can differentiate."""

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from dmac_gym._support.arrays import Floats
from dmac_gym.game.policy import Back, BatchPolicy, Turn
from dmac_gym.policies.signatures import signature_of
from dmac_gym.policies.torch_gradients import Steps, differentiated
from dmac_gym.policies.users import UsersPolicy


def evaluated(module: nn.Module, *arguments: Any, **named: Any) -> Any:
    """Call a module in evaluation mode, and leave each of its parts in the mode that it had."""
    modes = {part: part.training for part in module.modules() if hasattr(part, "training")}
    if not any(modes.values()):  # a frozen TorchScript module has no mode at all
        return module(*arguments, **named)
    switched = _to_evaluation(module)
    try:
        return module(*arguments, **named)
    finally:
        for part in switched:
            with suppress(Exception):
                part.train(modes.get(part, False))
        for part, training in modes.items():
            part.training = training


def evaluation_copy(module: nn.Module) -> nn.Module:
    """A copy in evaluation mode, so that playing cannot change the user's module or another game's."""
    with suppress(Exception), torch.inference_mode(False):  # one that cannot be copied plays as it is
        module = copy.deepcopy(module)
        _to_evaluation(module)
    return module


def _to_evaluation(module: nn.Module) -> list[nn.Module]:
    """Put a module into evaluation mode, and return the parts whose own `train` was called for that.

    Torch's `eval` would call every part's `train`, but in an agent that method often does the learning.
    """
    switched = []
    if getattr(module.train, "__func__", None) is not nn.Module.train and _sets_mode(module.train):
        switched.append(module)
        with suppress(Exception):  # it fails for an exported program, or at a part whose `train` learns
            module.train(False)
            return switched
    switched += [part for child in module.children() for part in _to_evaluation(child)]
    if hasattr(module, "training"):
        module.training = False
    return switched


def _sets_mode(train: Any) -> bool:
    """Whether a method's first argument is like that of torch's `train(mode: bool = True)`."""
    first = next(iter(signature_of(train).parameters.values()), None)
    return first is not None and (
        first.name in ("mode", "training")
        or first.annotation in (bool, "bool")
        or first.default is True
        or first.kind is first.VAR_POSITIONAL
    )


def like_parameters(module: nn.Module, values: Tensor) -> Tensor:
    """In the precision of the module's first real-valued parameter, and on its device."""
    return values.to(next(filter(Tensor.is_floating_point, module.parameters()), values))


class ModulePolicy(BatchPolicy):
    """A module from one observation to its action. It gets whole batches until a check on one fails."""

    differentiable = True

    def __init__(self, module: nn.Module) -> None:
        self.module, self._takes_batches = module, True

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, None]:
        with torch.no_grad():
            return turn.call(self._actions, torch.tensor(seen)).double().numpy(force=True), None

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, Steps, Back]:
        steps = state or Steps(self._actions)
        return self.respond(seen, turn, None)[0], steps, steps.add(seen)

    def _actions(self, seen: Tensor) -> Tensor:
        if self._takes_batches and len(seen) > 1:
            with suppress(Exception):
                actions, last = self._call(seen), self._one(seen[-1])
                if actions.shape == (len(seen), *last.shape) and torch.allclose(
                    actions[-1], last, 1e-4, 1e-5
                ):
                    return actions
            self._takes_batches = False
        return torch.stack([self._one(each) for each in seen])

    def _one(self, observation: Tensor) -> Tensor:
        try:
            return self._call(observation)
        except Exception:
            with suppress(Exception):  # a layer such as BatchNorm1d insists on a batch axis
                return self._call(observation[None])[0]
            raise

    def _call(self, seen: Tensor) -> Tensor:
        return torch.as_tensor(evaluated(self.module, like_parameters(self.module, seen).clone()))


class Sb3Policy(UsersPolicy):
    """A Stable-Baselines3 model acts by its own `predict`. Its `network` gives the gradients of that."""

    def __init__(self, original: Any, network: Any) -> None:
        super().__init__(original)
        self.network, self._has_own = network, self.differentiable
        is_stock = getattr(original.predict, "__module__", "").startswith(
            ("stable_baselines3.", "sb3_contrib.")
        )
        self.differentiable |= is_stock and isinstance(network.action_space, Box)

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        if self._has_own:
            return super().traced(seen, turn, state)
        if self.network.training:  # `predict` also leaves it in evaluation mode
            self.network.set_training_mode(False)
        if not hasattr(self.network, "lstm_actor"):
            steps = state or Steps(lambda leaf: self._forward(leaf, by_actor=self._by_actor)[0])
            actions = self._means(seen) if self._by_actor else self.respond(seen, turn, None)[0]
            return actions, steps, steps.add(seen)
        if state is None:
            layers, _, width = self.network.lstm_hidden_state_shape
            state = np.zeros((2, layers, len(seen), width), np.float32)
        (means, *memory), gradients = differentiated(self._forward, [seen, *state])

        def back(d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
            d_seen, *d_memory = gradients([d_actions, *(d_state or ())])
            return d_seen.numpy(), d_memory

        return means.numpy(force=True), tuple(each.numpy(force=True) for each in memory), back

    @cached_property
    def _by_actor(self) -> bool:
        """Whether the actor's layers alone give the action. They take half the time of `predict`."""
        probe = np.random.default_rng(0).standard_normal(
            (8, *self.network.observation_space.shape), np.float32
        )
        with suppress(Exception):
            return np.allclose(
                self._means(probe / 10), self.original.predict(probe / 10, deterministic=True)[0]
            )
        return False

    def _means(self, seen: Floats) -> Floats:
        with torch.inference_mode():
            return self._forward(torch.tensor(seen), by_actor=True)[0].numpy(force=True)

    @cached_property
    def _bounds(self) -> list[Tensor]:
        space = self.network.action_space
        with torch.inference_mode(False):
            return [torch.tensor(end, device=self.network.device) for end in (space.low, space.high)]

    def _forward(self, *inputs: Tensor, by_actor: bool = False) -> list[Tensor]:
        network, (low, high) = self.network, self._bounds
        seen, *memory = (each.to(low.device) for each in inputs)
        if memory:
            distribution, memory = network.get_distribution(seen, tuple(memory), seen.new_zeros(len(seen)))
            actions = distribution.mode()
        elif by_actor:
            actions = network.action_net(network.mlp_extractor.forward_actor(network.extract_features(seen)))
        else:
            returned = network(seen, deterministic=True)
            actions = returned[0] if isinstance(returned, tuple) else returned
        actions = actions.reshape(-1, *low.shape)
        actions = (
            low + (high - low) / 2 * (actions + 1) if network.squash_output else actions.clamp(low, high)
        )
        return [actions, *memory]
