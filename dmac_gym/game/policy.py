"""What a policy is inside the package, and the `predict` through which users call one.

Inside, every policy answers a batch, and is handed its memory and the game that it plays in. Users call
Stable-Baselines3's `predict`, which has no argument for the game, and they may not hand the memory back. This
file fills in both, so that no other file has to.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import Context
from dmac_gym.game.spaces import as_batch

# A user's policy may call one of ours that was loaded for another environment. Only the observation passes
# through the user's code, so this is how ours learns which game is waiting for the move.
_waiting: ContextVar["Turn | None"] = ContextVar("waiting", default=None)


# A step's backward function. It takes the gradients by the actions and by the next memory, and returns those
# by the observations and by the present memory.
Back: TypeAlias = Callable[[Floats, Any], tuple[Floats, Any]]


class NoGradient(ValueError):
    """Torch could not differentiate a policy, though the policy can play."""


@dataclass(slots=True, eq=False)
class Turn:
    """All that a policy is told at one step, besides its observation and its memory."""

    context: Context
    starts: Any  # `predict`'s episode_start, which a user may leave as None
    single: bool = False  # whether the user works with one episode, and so without a batch axis
    deterministic: bool = True
    recalled: bool = False  # whether the caller gave no memory, and the last call's was filled in
    wanted: Any = True  # for each copy or for all, whether its action will be used
    claimed: Floats | None = None  # an observation from a user, which may not be the game's latest
    within: "Turn | None" = None
    _known: Any = None
    # The attack's gradient by the flows that `known` shows: `(K, delay, E)`, or with no delay `(K, 1, E)`.
    d_sent: Floats | None = None

    @property
    def known(self) -> Any:
        """`Known`, or `Truth` for an adversary. It is cached, since the attack reads it after the episode."""
        if self.within is not None:
            return self.within.known
        if self._known is None:
            if self.claimed is not None and not self.context.shows(self.claimed):
                self.context.tell(f"{self.context.side}_known")  # raises its own error if no episode began
                raise ValueError(
                    "this policy reads the time and the flows in transit from the environment that it was "
                    "loaded for, and got an observation that is not that one's latest; load it for the one "
                    "that it plays in"
                )
            self._known = self.context.tell(f"{self.context.side}_known")
        return self._known

    def add_d_sent(self, gradient: Floats) -> None:
        """A policy that reads the flows in transit, or the last ones, reports its gradient by them here."""
        if self.within is not None:
            self.within.add_d_sent(gradient)
        else:
            self.d_sent = gradient if self.d_sent is None else self.d_sent + gradient

    def changed(self, **changes: Any) -> "Turn":
        """The same step, for a policy inside another."""
        return replace(self, within=self, **changes)

    def call(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """Run a user's code during this turn."""
        token = _waiting.set(self)
        try:
            return function(*arguments, **named)
        finally:
            _waiting.reset(token)


def waiting_turn() -> Turn | None:
    """The turn during which the user's code that is running now was called, or None."""
    return _waiting.get()


class BatchPolicy(ABC):
    """A subclass writes `respond`. For the attack's gradients, it adds `respond_adjoint` or `traced`."""

    context: Context  # of the environment that it was loaded for
    shape: tuple[int, ...]  # of one observation
    differentiable = False
    _last: tuple[int, Any] = (0, None)  # the last call's batch size and memory

    @abstractmethod
    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any]:
        """The actions for a batch of observations, and the next memory. It is None at the first step.

        `seen` and `state` must be left as they are, since a step may be asked for again.
        """

    def respond_adjoint(
        self, seen: Floats, turn: Turn, state: Any, d_actions: Floats, d_state: Any
    ) -> tuple[Floats, Any]:
        """The gradients by `seen` and `state`, from those by what `respond` returned for them."""
        return self.traced(seen, turn, state)[2](d_actions, d_state)

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        """What `respond` returns, and the step's backward function, which may keep its inner values."""
        return *self.respond(seen, turn, state), partial(self.respond_adjoint, seen, turn, state)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        """The action for one observation or a batch, flattened or not, and the state for the next call."""
        seen, single = as_batch(observation, self.shape, type(self).__name__)
        turn = self._turn(seen, episode_start, single, deterministic, state is None)
        if state is None and self._last[0] == len(seen):
            state = self._last[1]
        actions, state = self.respond(seen, turn, state)
        self._last = len(seen), state if turn.recalled else None
        return (actions[0] if single else actions), state

    @property
    def pullback(self) -> Callable[..., tuple[Floats, Any]] | None:
        """The `pullback` method that `Policy` describes, or None if this policy has no gradients."""
        return self._pullback if self.differentiable else None

    def _pullback(
        self, observation: ArrayLike, d_action: Floats, state: Any = None, d_state: Any = None
    ) -> tuple[Floats, Any]:
        seen = as_batch(observation, self.shape, type(self).__name__)[0]
        starts, outer = np.full(len(seen), state is None), _waiting.get()
        turn = outer.changed(single=False) if outer else Turn(self.context, starts, claimed=seen)
        d_seen, d_state = self.respond_adjoint(seen, turn, state, d_action, d_state)
        return d_seen.reshape(np.shape(observation)), d_state

    def _turn(self, seen: Floats, *call: Any) -> Turn:
        """A turn in the game that called the user's code, unless `seen` is from this policy's own game."""
        outer = _waiting.get()
        if outer is None or (self.context.shows(seen) and not outer.context.shows(seen)):
            return Turn(self.context, *call, claimed=seen)  # type: ignore[misc]
        return Turn(outer.context, *call, within=outer)  # type: ignore[misc]
