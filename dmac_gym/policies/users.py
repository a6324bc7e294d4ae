"""A user's object with `predict`, or plain function, as a `BatchPolicy`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe
from dmac_gym.game.policy import BatchPolicy, Turn
from dmac_gym.game.protocol import offered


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

    def respond_adjoint(
        self, seen: Floats, turn: Turn, state: Any, d_actions: Floats, d_state: Any
    ) -> tuple[Floats, Any]:
        d_seen, d_state = turn.call(self.original.pullback, seen.copy(), d_actions.copy(), state, d_state)
        return np.array(d_seen, np.float32).reshape(seen.shape), d_state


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


def _as_array(action: Any) -> Floats:
    return np.array(action.numpy(force=True) if hasattr(action, "requires_grad") else action, float)
