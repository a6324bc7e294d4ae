"""The policy protocol, and the `predict` that all of this package's policies share."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Literal, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats
from dmac_gym.dynamics import FEATURES
from dmac_gym.networks import Network
from dmac_gym.networks.network import fingerprint

Side: TypeAlias = Literal["controller", "adversary"]


class Policy(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]: ...


def observation_shape(network: Network, side: Side, kind: str) -> tuple[int, ...]:
    columns = (len(FEATURES) if kind == "local" else 1) + (side == "adversary")
    return (network.n_nodes, columns) if columns > 1 else (network.n_nodes,)


class BasePolicy(ABC):
    """A memoryless policy made for one environment, or for a bare `Network` if it needs no truth."""

    side: Side = "controller"
    needs_local = False  # whether it reads more than the levels

    def __init__(self, env: Any) -> None:
        if not isinstance(env, Network):
            env = getattr(env, "unwrapped", env)
            if not hasattr(env, "network") and not hasattr(env, "get_attr"):
                raise ValueError(f"{type(self).__name__} needs a dmac-gym environment, not {env!r:.80}")
        self.env = env
        self.network: Network = env if isinstance(env, Network) else self.read("network")[0]
        self.observation_kind = "local" if isinstance(env, Network) else self.read("observation_kind")[0]
        if self.needs_local and self.observation_kind != "local":
            raise ValueError(
                f"{type(self).__name__} reads the nodes' estimator, which observation='levels' leaves out; "
                "make the environment with observation='local'"
            )

    @abstractmethod
    def act(self, observations: Floats) -> Floats:
        """Actions, `(K, ·)`, for `(K, N, columns)` observations. The level is always column 0."""

    @abstractmethod
    def pullback(self, observations: Floats, d_actions: Floats) -> Floats:
        """The gradient of Σ d_actions·act(observations) by the observations."""

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, None]:
        """The float32 action for one observation or a batch, flattened or not, and no state."""
        given = np.asarray(observation)
        shape = observation_shape(self.network, self.side, self.observation_kind)
        accepted = (shape, (int(np.prod(shape)),))
        single = given.shape in accepted
        if not single and given.shape[1:] not in accepted:
            raise ValueError(
                f"{type(self).__name__} got an observation of shape {given.shape}, but its network gives "
                f"{shape}; make the policy for the environment that it runs in"
            )
        batch = given.reshape(1 if single else len(given), self.network.n_nodes, -1)
        actions = self.act(np.ascontiguousarray(batch, np.float32)).astype(np.float32, copy=False)
        return (actions[0] if single else actions), None

    def read(self, name: str) -> list[Any]:
        """An attribute of the environment, or of each one inside a vector of separate environments."""
        if hasattr(self.env, "network"):
            return [getattr(self.env, name)]
        return list(self.env.get_attr(name))

    def moved_to(self, env: Any) -> Self:
        """A copy that reads the truth from `env`."""
        if fingerprint(self.network) != fingerprint(env.network):
            raise ValueError(
                f"it was made for {self.network}, whose edges, candidates or b are not those of "
                f"{env.network}; give its name or its class instead"
            )
        moved = copy.copy(self)
        moved.env, moved.observation_kind = env, env.observation_kind
        return moved
