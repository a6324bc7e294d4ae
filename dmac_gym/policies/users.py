"""A user's object with `predict`, or plain function, as a `BatchPolicy`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe, notify
from dmac_gym.game.policy import Back, BatchPolicy, Turn
from dmac_gym.game.protocol import offered

PROBES = 8  # how many rows of a batch are also given to a function one at a time, to check its answer
SLOW_ROWS = 5_000  # a call for each of this many rows, in every step, takes seconds for one batch of episodes


class UsersPolicy(BatchPolicy):
    """Calls a user's `predict`. It gets copies, since it may edit in place what others go on to read."""

    def __init__(self, original: Any) -> None:
        self.original, self.differentiable = original, offered(original, "pullback") is not None

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any]:
        actions, state = turn.call(
            self.original.predict,
            (seen[0] if turn.single else seen).copy(),
            state=None if turn.recalled else state,
            episode_start=turn.starts.copy() if isinstance(turn.starts, np.ndarray) else turn.starts,
            deterministic=turn.deterministic,
        )
        return ([actions] if turn.single else actions), state

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        def back(d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
            d_seen, d_state = turn.call(self.original.pullback, seen.copy(), d_actions.copy(), state, d_state)
            return np.array(d_seen, np.float32).reshape(seen.shape), d_state

        return *self.respond(seen, turn, state), back


class FunctionPolicy(BatchPolicy):
    """A plain function from one observation to its action. A batch goes through it one copy at a time.

    `as_factory` is the error that it raised when it was tried as a function of the environment, if it did.
    """

    def __init__(self, function: Callable[[Floats], ArrayLike], as_factory: str = "") -> None:
        self.function, self._as_factory = function, as_factory

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, None]:
        try:
            actions = turn.call(lambda: [_as_array(self.function(each)) for each in seen.copy()])
        except Exception as error:
            if self._as_factory in ("", describe(error)):
                raise
            raise ValueError(
                f"as a function of the observation it gave {describe(error)}, and as one of env, "
                f"{self._as_factory}"
            ) from error
        self._as_factory = ""  # it has worked as a function, so a later error is only about that
        return np.array(actions), None


class EdgeFunctionPolicy(FunctionPolicy):
    """A function for one edge. A step has very many rows, so it gets all at once until a check fails."""

    _takes_batches, _told = True, False

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, None]:
        if self._takes_batches and len(seen) > 4 * PROBES:
            # A few rows go first, since a function that is meant for one may need vast memory for many.
            with suppress(Exception):
                self._together(seen[:PROBES], turn)
                return self._together(seen, turn), None
            self._takes_batches = False
        if len(seen) >= SLOW_ROWS and not self._told:
            self._told = True
            notify(
                "this policy's function is called once for each edge, which is slow, since it does not give "
                "a batch the same actions; let it take a row for each edge too, as with observation[..., 27] "
                "in place of observation[27], or use graph_policy"
            )
        return super().respond(seen, turn, state)

    def _together(self, seen: Floats, turn: Turn) -> Floats:
        """The actions from one call. It raises an error unless single calls agree on some of the rows."""
        actions = _as_array(turn.call(self.function, seen.copy())).reshape(len(seen), 1)
        rows = [*range(0, len(seen), len(seen) // PROBES), actions.argmin(), actions.argmax()]
        alone = super().respond(seen[rows], turn, None)[0]
        if not np.allclose(actions[rows].ravel(), alone.ravel(), 1e-4, 1e-5):
            raise ValueError("the rows of a batch affect each other")
        return actions


def _as_array(action: Any) -> Floats:
    return np.array(action.numpy(force=True) if hasattr(action, "requires_grad") else action, float)
