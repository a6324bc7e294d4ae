"""Policies that change what another sees or does, and the choice of a `BatchPolicy` for a user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import Context
from dmac_gym.game.policy import Back, BatchPolicy, Turn
from dmac_gym.game.protocol import is_torch_module, offered
from dmac_gym.game.spaces import as_batch, kind_of, level_columns, levels_only, observation_shape
from dmac_gym.policies.users import EdgeFunctionPolicy, FunctionPolicy, UsersPolicy

BatchMap = Callable[[Any], Floats]
Spaces = tuple[Box, Box]  # of observations and of actions


def function_policy(
    function: Any, shape: tuple[int, ...], context: Context, as_factory: str = "", *, per_edge: bool = False
) -> BatchPolicy:
    policy: BatchPolicy = (EdgeFunctionPolicy if per_edge else FunctionPolicy)(function, as_factory)
    if is_torch_module(function):
        from dmac_gym.policies.torch_modules import ModulePolicy

        policy = ModulePolicy(function)
    policy.shape, policy.context = shape, context
    return policy


def batched(policy: Any) -> BatchPolicy:
    """Any object with `predict`, as a `BatchPolicy`. A user's subclass of ours may have changed `predict`."""
    if isinstance(policy, BatchPolicy) and type(policy).__module__.startswith("dmac_gym."):
        return UsersPolicy(policy) if "predict" in vars(policy) else policy
    if is_torch_module(network := getattr(policy, "policy", policy)) and offered(network, "obs_to_tensor"):
        from dmac_gym.policies.torch_modules import Sb3Policy

        return Sb3Policy(policy, network)
    return UsersPolicy(policy)


class Reshaped(BatchPolicy):
    """Shows a policy the part of the observation that it wants, in the shape that it wants.

    To a user it is still that policy: it has its attributes, and its `predict` has the same defaults.
    """

    def __init__(self, original: Any, context: Context, wanted: tuple[int, ...]) -> None:
        self.original, self._inner, self._wanted = original, batched(original), wanted
        self.context, self.differentiable = context, self._inner.differentiable
        self.shape = observation_shape(context.network, context.side, context.observation_kind)
        self._narrows = kind_of(wanted, context.network, context.side) != context.observation_kind
        if self._narrows and context.observation_kind != "local":
            raise ValueError("it was trained on observation='local'; make the environment with that")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "original" not in vars(self):  # as while it is being copied
            raise AttributeError(name)
        return getattr(self.original, name)

    def predict(self, observation: ArrayLike, *arguments: Any, **named: Any) -> Any:
        given = np.shape(observation)
        if given == self.shape or self._wanted not in (given, given[1:]):  # else the caller took that part
            batch, single = as_batch(observation, self.shape, "the policy")
            observation = self._shown(batch)[0 if single else ...].copy()
        return self.original.predict(observation, *arguments, **named)

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any]:
        return self._inner.respond(self._shown(seen), turn, state)

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        actions, state, inner_back = self._inner.traced(self._shown(seen), turn, state)

        def back(d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
            (d_shown, d_state), d_seen = inner_back(d_actions, d_state), np.zeros_like(seen)
            part: Any = (..., level_columns(self.context.side)) if self._narrows else ...
            d_seen[part] = d_shown.reshape(d_seen[part].shape)
            return d_seen, d_state

        return actions, state, back

    def _shown(self, seen: Floats) -> Floats:
        return (levels_only(seen, self.context.side) if self._narrows else seen).reshape(-1, *self._wanted)


class WithSpaces(BatchPolicy):
    """A policy that has these spaces. Its subclasses do the work of a wrapper that it was trained behind."""

    def __init__(self, policy: Any, spaces: Spaces, context: Context) -> None:
        self.policy, self.context, self.shape = batched(policy), context.without_game(), spaces[0].shape
        self.observation_space, self.action_space = spaces
        self.differentiable = self.policy.differentiable

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any]:
        return self.policy.respond(seen, turn.changed(single=False) if turn.single else turn, state)

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        return self.policy.traced(seen, turn, state)


class Transformed(WithSpaces):
    """`observe` changes the observations, and `act` the actions. Gradients pass if both are `elementwise`."""

    def __init__(
        self,
        policy: Any,
        spaces: Spaces,
        context: Context,
        observe: BatchMap = np.asarray,
        act: BatchMap = np.asarray,
        elementwise: bool = True,
    ) -> None:
        super().__init__(policy, spaces, context)
        self.observe, self.act, self.differentiable = observe, act, self.differentiable and elementwise

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any]:
        actions, state = super().respond(self.observe(seen.copy()), turn, state)
        return self.act(actions), state

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        actions, state, inner_back = super().traced(self.observe(seen.copy()), turn, state)

        def back(d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
            if self.act is not np.asarray:
                d_actions = d_actions * _slopes(self.act, actions)
            d_shown, d_state = inner_back(d_actions, d_state)
            return (d_shown * _slopes(self.observe, seen)).reshape(seen.shape), d_state

        return self.act(actions), state, back


def _slopes(elementwise: BatchMap, values: Floats) -> Floats:
    step = 1e-3 * (1 + np.abs(values))
    rise = elementwise(values + step) - elementwise(values - step)
    return np.asarray(rise / (2 * step.reshape(rise.shape)))


class Stacked(WithSpaces):
    """Shows a policy its last `frames` observations, which `join` makes one. They are kept in the state.

    An episode begins with a stack of `padding`, or, if that is None, of its first observation.
    """

    def __init__(
        self, policy: Any, spaces: Spaces, context: Context, frames: int, join: BatchMap, padding: Any
    ) -> None:
        super().__init__(policy, spaces, context)
        self.frames, self.join, self.padding, self.differentiable = frames, join, padding, False

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any]:
        seen = seen.copy()  # the memory keeps it, so it must not be the caller's array
        padding = seen if self.padding is None else np.full_like(seen, self.padding)
        past, inner = ([padding] * self.frames, None) if state is None or turn.recalled else state
        if turn.starts is not None and np.any(turn.starts):
            fresh = np.reshape(turn.starts, (-1,) + (1,) * (seen.ndim - 1))
            past = [np.where(fresh, padding, frame) for frame in past]
        past = [*past[1:], seen]
        actions, inner = super().respond(self.join(past), turn, inner)
        return actions, (past, inner)
