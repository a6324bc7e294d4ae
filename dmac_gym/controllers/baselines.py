"""The distributed baselines. Each sets u = −Bᵀv with v = x/(1 − â), and they differ in â."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.compiled import compiled
from dmac_gym.controllers.base import MemorylessPolicy
from dmac_gym.game.context import require_same_network
from dmac_gym.game.dynamics.kernels import ESTIMATE, LEVEL
from dmac_gym.game.policy import Turn
from dmac_gym.networks.network import BLURRED_LEAK
from dmac_gym.theory.operators import downhill_flows, net_outflows


class Baseline(MemorylessPolicy):
    @abstractmethod
    def potential(self, observations: Floats, x: Floats) -> Floats:
        """v, `(K, N)`, linear in `x`."""

    def act(self, observations: Floats) -> Floats:
        v = self.potential(observations, observations[..., LEVEL])
        return downhill_flows(self.network, v, np.float32)

    def gain(self) -> Floats:
        """The K of u = Kx, in float64. Only a baseline whose potential reads nothing but `x` has one."""
        x = np.eye(self.network.n_nodes)
        return np.asarray(-self.network.input_matrix.T @ self.potential(x[..., None], x).T)

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        """This holds only if `potential` is a symmetric linear map of `x`."""
        gradient = np.zeros_like(observations)
        gradient[..., LEVEL] = self.potential(observations, net_outflows(self.network, d_actions))
        return gradient


class Zero(Baseline):
    """Does nothing: u = 0.

    Args:
        env: the environment, or a `Network`.

    >>> import dmac_gym
    >>> Zero(dmac_gym.load_network("path:2")).predict(np.ones((2, 10)))[0].tolist()
    [0.0]
    """

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return np.zeros(x.shape)


class RobustHInfinity(Baseline):
    """u = Bᵀ(Ā − I)⁻¹x: the H∞ controller of each node's highest candidate, whatever the truth.

    Args:
        env: the environment, or a `Network`.

    >>> from dmac_gym import Network
    >>> observation = np.zeros((2, 10))
    >>> observation[0, 0] = 5  # the level of the first node
    >>> RobustHInfinity(Network([[0, 1]], [[0.2, 0.5]] * 2)).predict(observation)[0].tolist()
    [1.0]
    """

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return x / (1 - self.network.highest)


class Cautious(RobustHInfinity):
    """0.17 × the flows of `robust`: a distributed law whose worst score is proved to be high.

    Args:
        env: the environment, or a `Network`.

    >>> from dmac_gym import Network
    >>> observation = np.zeros((2, 10))
    >>> observation[0, 0] = 500  # the level of the first node
    >>> Cautious(Network([[0, 1]], [[0.2, 0.5]] * 2)).predict(observation)[0].tolist()
    [17.0]
    """

    share = 0.17

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return x * (self.share / (1 - self.network.highest))


@compiled
def _over_leaks(x: Floats, a: Floats) -> Floats:
    """x/(1 − a) in float64. NumPy is slower, since it converts float32 columns through a buffer."""
    return x / (np.float64(1) - a)


class MinimaxAdaptive(Baseline):
    """u = Bᵀ(Â − I)⁻¹x, where each node's â is the candidate that best explains its own past.

    The environment runs that estimator, so this needs only the observation.

    Args:
        env: the environment, with `observation="local"`; or a `Network`.

    >>> import gymnasium as gym
    >>> env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:7")
    >>> MinimaxAdaptive(env).predict(env.reset(seed=0)[0])[0].shape
    (6,)
    """

    needs_local = True

    def potential(self, observations: Floats, x: Floats) -> Floats:
        estimate = observations[..., ESTIMATE]
        if self._blurred:
            # Of the candidates that round to the estimate, take the highest, as `robust` does.
            candidates = self.network.candidates
            fits = candidates.astype(np.float32) == estimate[..., None].astype(np.float32)
            estimate = np.where(fits.any(axis=-1), (fits * candidates).max(axis=-1), estimate)
        return _over_leaks(x, estimate)

    @cached_property
    def _blurred(self) -> bool:
        """Whether a candidate is so near 1 that float32 cannot carry 1 − a accurately."""
        return bool(self.network.highest.max() > 1 - BLURRED_LEAK)

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        gradient = super().observation_gradient(observations, d_actions)
        v = self.potential(observations, observations[..., LEVEL])
        gradient[..., ESTIMATE] = gradient[..., LEVEL] * v
        return gradient


class Damped(MinimaxAdaptive):
    """A fifth of `minimax`'s flows. It gives up the worst case, and costs less on average.

    Args:
        env: the environment, with `observation="local"`; or a `Network`.

    >>> from dmac_gym import Network
    >>> observation = np.zeros((2, 10))
    >>> observation[:, [LEVEL, ESTIMATE]] = [50, 0.5], [0, 0.5]
    >>> Damped(Network([[0, 1]], [[0.5]] * 2)).predict(observation)[0].tolist()
    [2.0]
    """

    share = 0.2

    def act(self, observations: Floats) -> Floats:
        return self.share * super().act(observations)

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        return super().observation_gradient(observations, self.share * d_actions)


class Oracle(Baseline):
    """Reads the true `a`: from the game that asks it to move, or else from its own environment."""

    def _bind(self, env: Any) -> None:
        super()._bind(env)
        if not self.context.has_game:
            raise ValueError(
                f"{type(self).__name__} reads the true a, so it needs an environment, not a Network"
            )

    def _playing(self, turn: Turn) -> Self:
        if turn.context is self.context:
            return self
        require_same_network(self.network, turn.context.network)
        moved = copy.copy(self)
        moved.context = turn.context
        return moved


class HInfinity(Oracle):
    """u = Bᵀ(A − I)⁻¹x with the true A. No controller has a lower worst case for that A.

    Args:
        env: the environment whose true `a` it reads when you call it yourself.

    >>> import gymnasium as gym
    >>> env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:7")
    >>> HInfinity(env).predict(env.reset(seed=0)[0])[0].shape
    (6,)
    """

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return x / (1 - self.context.truth("a", len(x)))
