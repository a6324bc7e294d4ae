"""What this package's policies share: the game that they are bound to, and a `predict` without memory."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import context_of, require_same_network
from dmac_gym.game.protocol import Side
from dmac_gym.game.spaces import as_batch, observation_shape


class BoundPolicy(ABC):  # noqa: B024
    """A policy made for one environment, or for a bare `Network` if it needs no truth."""

    side: Side = "controller"
    reads_estimator = True  # it may, whatever the user's policies are shown
    needs_local = False  # whether it fails without

    def __init__(self, env: Any) -> None:
        self._bind(env)

    def _bind(self, env: Any) -> None:
        self.context = context_of(env)
        self.network, self.observation_kind = self.context.network, self.context.observation_kind
        self._shape = observation_shape(self.network, self.side, self.observation_kind)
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

    def _rows(self, observation: ArrayLike) -> tuple[Floats, bool]:
        batch, single = as_batch(observation, self._shape, type(self).__name__)
        return np.ascontiguousarray(batch if batch.ndim == 3 else batch[..., None], np.float32), single


class BasePolicy(BoundPolicy):
    """A policy with no memory."""

    def __init_subclass__(cls) -> None:
        # A subclass that changes the law and brings no gradient must not pass its parent's off as its own.
        own = vars(cls).keys()
        if own & {"predict", "act", "potential"} and not own & {"pullback", "observation_gradient"}:
            cls.pullback = None  # type: ignore[assignment, method-assign]

    @abstractmethod
    def act(self, observations: Floats) -> Floats:
        """Actions, `(K, ·)`, for `(K, N, columns)` observations. The level is always column 0."""

    @abstractmethod
    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        """The gradient of Σ d_actions·act(observations) by the observations."""

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, None]:
        """The float32 action for one observation or a batch, flattened or not, and no state."""
        batch, single = self._rows(observation)
        actions = self.act(batch).astype(np.float32, copy=False)
        return (actions[0] if single else actions), None

    def pullback(
        self, observation: ArrayLike, d_action: Floats, state: Any = None, d_state: Any = None
    ) -> tuple[Floats, None]:
        """The gradient by a batch of observations, from that by their actions. See `Policy`."""
        gradient = self.observation_gradient(self._rows(observation)[0], d_action)
        return gradient.reshape(np.shape(observation)), None
