"""What the built-in policies share: the game that they are made for, and a law without memory."""

import copy
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import context_of, require_same_network
from dmac_gym.game.policy import BatchPolicy, Turn
from dmac_gym.game.protocol import Side
from dmac_gym.game.spaces import observation_shape


class BoundPolicy(BatchPolicy):
    """A policy made for one environment, or for a bare `Network` if it reads nothing from a game."""

    side: Side = "controller"
    reads_estimator = True  # it is shown the local observation, even where a user's policies get the levels
    needs_local = False  # whether it cannot play from the levels alone

    def __init__(self, env: Any) -> None:
        self._bind(env)

    def _bind(self, env: Any) -> None:
        self.context = context_of(env)
        self.network, self.observation_kind = self.context.network, self.context.observation_kind
        self.shape = observation_shape(self.network, self.side, self.observation_kind)
        if self.needs_local and self.observation_kind != "local":
            raise ValueError(
                f"{type(self).__name__} reads the nodes' estimator, which observation='levels' leaves out; "
                "make the environment with observation='local'"
            )

    def rebound(self, env: Any) -> Self:
        """A copy that plays in `env`."""
        context = context_of(env)
        if context.side != self.side:
            raise ValueError(f"it plays the {self.side}'s side; give a policy for the {context.side}'s")
        require_same_network(self.network, context.network)
        moved = copy.copy(self)
        moved._bind(context)
        return moved


class MemorylessPolicy(BoundPolicy):
    differentiable = True

    def __init_subclass__(cls) -> None:
        # A user's subclass that changes the law, and brings no gradient, must not use its parent's.
        own = vars(cls).keys()
        changes_law = own & {"predict", "act", "potential"} and not own & {"pullback", "observation_gradient"}
        if changes_law and not cls.__module__.startswith("dmac_gym."):
            cls.differentiable = False

    @abstractmethod
    def act(self, observations: Floats) -> Floats:
        """Actions, `(K, ·)`, for `(K, N, columns)` observations. The level is always column 0."""

    @abstractmethod
    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        """The gradient of Σ d_actions·act(observations) by the observations."""

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, None]:
        return self._playing(turn).act(as_rows(seen)).astype(np.float32, copy=False), None

    def respond_adjoint(
        self, seen: Floats, turn: Turn, state: Any, d_actions: Floats, d_state: Any
    ) -> tuple[Floats, None]:
        return self._playing(turn).observation_gradient(as_rows(seen), d_actions).reshape(seen.shape), None

    def _playing(self, turn: Turn) -> Self:
        """The policy that acts in this turn. One that reads its game returns a copy bound to the turn's."""
        return self


def as_rows(seen: Floats) -> Floats:
    """A batch as the kernels take it: float32 `(K, N, columns)`, where bare levels are one column."""
    return np.ascontiguousarray(seen if seen.ndim == 3 else seen[..., None], np.float32)
