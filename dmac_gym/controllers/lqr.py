"""The centralised baselines."""

from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.controllers.baselines import Baseline, Oracle
from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.theory.operators import net_outflows
from dmac_gym.theory.riccati import RiccatiWeight


class RobustLQR(Baseline):
    """The Riccati gain for each node's highest candidate, whatever the truth. It is told nothing."""

    def _bind(self, env: Any) -> None:
        super()._bind(env)
        self._weight = RiccatiWeight(self.network)

    def _a(self, copies: int) -> Floats:
        return self.network.highest[None]

    def potential(self, observations: Floats, x: Floats) -> Floats:
        a = self._a(len(x))
        return self._weight.times(a, a * x)

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        a, gradient = self._a(len(observations)), np.zeros_like(observations)
        gradient[..., LEVEL] = a * self._weight.times(a, net_outflows(self.network, d_actions))
        return gradient


class LQR(Oracle, RobustLQR):
    """The centralised Riccati gain for Q = R = I and the true A: the best policy under white noise.

    Under `drift` it keeps the gain of the episode's first A.

    Args:
        env: the environment whose true `a` it reads when you call it yourself.

    >>> import gymnasium as gym
    >>> env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:7")
    >>> LQR(env).predict(env.reset(seed=0)[0])[0].shape
    (6,)
    """

    def _a(self, copies: int) -> Floats:
        return self.context.truth("first_a", copies)
