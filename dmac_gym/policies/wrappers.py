"""Policies around other policies and functions. Each takes one observation or a batch."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe, notify
from dmac_gym.game.context import asking
from dmac_gym.game.protocol import Policy, Side, ask, is_torch_module, lent, offered
from dmac_gym.game.spaces import as_batch, kind_of, level_columns, levels_only, observation_shape
from dmac_gym.networks import Network

BatchMap = Callable[[Any], Floats]
Spaces = tuple[Box, Box]  # of observations and of actions


class Reshaped:
    """Shows a policy the part of the observation that it wants, in the shape that it wants."""

    def __init__(
        self, policy: Policy, network: Network, side: Side, given: str, wanted: tuple[int, ...]
    ) -> None:
        self.policy, self.side, self.wanted = policy, side, wanted
        self.shape = observation_shape(network, side, given)
        self.narrows = kind_of(wanted, network, side) != given
        if self.narrows and given != "local":
            raise ValueError("it was trained on observation='local'; make the environment with that")
        inner = offered(policy, "pullback")
        self.pullback = inner and partial(self._pullback, inner)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        given = np.shape(observation)
        if given != self.shape and self.wanted in (given, given[1:]):  # the caller has taken that part
            return ask(self.policy, observation, state, episode_start, deterministic)
        batch, single = as_batch(observation, self.shape, "the policy")
        shown = self._shown(batch)
        return ask(self.policy, shown[0] if single else shown, state, episode_start, deterministic)

    def _shown(self, batch: Floats) -> Floats:
        return (levels_only(batch, self.side) if self.narrows else batch).reshape(-1, *self.wanted)

    def _pullback(
        self, inner: Any, batch: Floats, d_action: Floats, state: Any, d_state: Any
    ) -> tuple[Floats, Any]:
        d_shown, d_state = inner(lent(self.policy, self._shown(batch)), d_action, state, d_state)
        gradient = np.zeros_like(batch)
        part: Any = (..., level_columns(self.side)) if self.narrows else ...
        gradient[part] = np.reshape(d_shown, gradient[part].shape)
        return gradient, d_state


class Transformed:
    """A policy that was trained behind a wrapper, as seen from the spaces inside that wrapper."""

    def __init__(
        self, policy: Policy, spaces: Spaces, *, observe: BatchMap = np.asarray, act: BatchMap = np.asarray
    ) -> None:
        self.policy, self.observe, self.act = policy, observe, act
        self.observation_space, self.action_space = spaces

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        batch, single = as_batch(observation, self.observation_space.shape, "the policy")
        actions, state = ask(self.policy, self.observe(batch.copy()), state, episode_start, deterministic)
        actions = self.act(actions)
        return (actions[0] if single else actions), state


class Stacked:
    """Shows a policy its last `frames` observations, which `join` makes one. They are kept in the state.

    An episode begins with a stack of `padding`, or, if that is None, of its first observation.
    """

    def __init__(
        self, policy: Policy, spaces: Spaces, frames: int, join: BatchMap, padding: ArrayLike | None
    ) -> None:
        self.policy, self.frames, self.join, self.padding = policy, frames, join, padding
        self.observation_space, self.action_space = spaces

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        batch, single = as_batch(observation, self.observation_space.shape, "the policy")
        batch = batch.copy()  # it is kept
        padding = batch if self.padding is None else np.full_like(batch, self.padding)
        past, inner_state = state or ([padding] * self.frames, None)
        if episode_start is not None and np.any(episode_start):
            fresh = np.reshape(episode_start, (-1,) + (1,) * (batch.ndim - 1))
            past = [np.where(fresh, padding, frame) for frame in past]
        past = [*past[1:], batch]
        actions, inner_state = ask(self.policy, self.join(past), inner_state, episode_start, deterministic)
        return (actions[0] if single else actions), (past, inner_state)


class FunctionPolicy:
    """A plain function from one observation to its action. A batch goes through it one copy at a time.

    `doubt` is the error that it raised when it was tried as a factory, if it did.
    """

    def __init__(
        self, function: Callable[[Floats], ArrayLike], shape: tuple[int, ...], doubt: str = ""
    ) -> None:
        self.function, self.shape, self.doubt = function, shape, doubt
        self._calls = 0

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        batch, single = as_batch(observation, self.shape, "the function")
        try:
            actions = np.array([self._act(each) for each in batch.copy()])
        except Exception as error:
            if self._calls or not self.doubt or self.doubt == describe(error):
                raise
            raise ValueError(
                f"as a function of the observation it gave {describe(error)}, and as one of env, {self.doubt}"
            ) from error
        self._calls += 1
        repeats = self._calls == 3 and len(batch) > 1
        if repeats and not np.array_equal(self._act(batch[0].copy()), actions[0]):
            if playing := asking():
                playing.unsteady = True
            notify(
                "a function gave two actions for one observation; if it keeps memory, it mixes up the "
                "episodes that run side by side, and its score is wrong: give it a predict method, which is "
                "handed a state"
            )
        return (actions[0] if single else actions), None

    def _act(self, observation: Floats) -> Floats:
        torch: Any = sys.modules.get("torch")
        if is_torch_module(self.function):
            observation = torch.tensor(observation).to(next(self.function.parameters(), torch.empty(0)))
        action: Any = self.function(observation)
        return np.array(action.numpy(force=True) if torch and torch.is_tensor(action) else action, float)
