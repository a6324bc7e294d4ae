"""The distributed baselines. Each sets u = −Bᵀv with v = x/(1 − â), and they differ in â."""

from abc import abstractmethod
from typing import Any

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym.controllers.base import BasePolicy
from dmac_gym.dynamics.kernels import ESTIMATE, FIT, HIGHEST, LEVEL, LOWEST
from dmac_gym.dynamics.plant import downhill_flows, net_outflows
from dmac_gym.networks import Network


class Baseline(BasePolicy):
    @abstractmethod
    def potential(self, observations: Floats, x: Floats) -> Floats:
        """v, `(K, N)`, linear in `x`. `pullback` takes the map to be its own transpose."""

    def act(self, observations: Floats) -> Floats:
        return downhill_flows(
            self.network, self.potential(observations, observations[..., LEVEL]), np.float32
        )

    def pullback(self, observations: Floats, d_actions: Floats) -> Floats:
        gradient = np.zeros_like(observations)
        gradient[..., LEVEL] = self.potential(observations, net_outflows(self.network, d_actions))
        return gradient


class Zero(Baseline):
    """u = 0."""

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return np.zeros(x.shape)


class RobustHInfinity(Baseline):
    """u = Bᵀ(Ā − I)⁻¹x: the H∞ controller of each node's highest candidate, whatever the truth."""

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return x / (1 - self.network.highest)


class MinimaxAdaptive(Baseline):
    """u = Bᵀ(Â − I)⁻¹x, where each node's â is the candidate that best explains its own past.

    The environment runs that estimator, so this needs only the observation.
    """

    needs_local = True

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return x / np.subtract(1, observations[..., ESTIMATE], dtype=np.float64)

    def switching_pullback(self, observations: Floats, d_actions: Floats, width: Floats) -> Floats:
        """A stand-in for the gradient by the fit, `(K, N)`, which in truth is 0 between jumps.

        It spreads the jump from the lowest candidate's gain to the highest's over `width` times their gap.
        """
        low, high = observations[..., LOWEST], observations[..., HIGHEST]
        spread = np.maximum(width[:, None] * (high - low), 1e-9)
        slope = (1 - np.tanh((observations[..., FIT] - (low + high) / 2) / spread) ** 2) / (2 * spread)
        jump = (1 / (1 - high) - 1 / (1 - low)) * observations[..., LEVEL]
        gradient: Floats = net_outflows(self.network, d_actions) * jump * slope
        return gradient


class Oracle(Baseline):
    """A controller that reads the true `a` from the environment that it was made with."""

    def __init__(self, env: Any) -> None:
        if isinstance(env, Network):
            raise ValueError(
                f"{type(self).__name__} reads the true a, so it needs an environment, not a Network"
            )
        super().__init__(env)

    def truth(self, batch: int) -> Floats:
        a = np.vstack(self.read("a"))
        if len(a) not in (1, batch):
            raise ValueError(
                f"{type(self).__name__} got {batch} observations, but its environment has {len(a)} copies; "
                "make the policy for the environment that it runs in"
            )
        return a


class HInfinity(Oracle):
    """u = Bᵀ(A − I)⁻¹x with the true A. It is right only in the environment that it was made with."""

    def potential(self, observations: Floats, x: Floats) -> Floats:
        return x / (1 - self.truth(len(x)))
