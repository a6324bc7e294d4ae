"""Disturbances that ignore the plant's state. In all but `none`, the mean w² per node is `power`."""

import math

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.game.disturbances.base import Disturbance, Setting
from dmac_gym.game.dynamics.draws import Draws
from dmac_gym.theory.spectrum import lowest_mode


class Constant(Disturbance):
    """Holds one w through each episode: 0, unless a subclass sets another."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.w = np.zeros_like(self.plant.a)

    def move(self, active: Mask) -> Floats:
        return self.w

    def forecast(self, copy: int) -> Floats:
        return self.w[copy, None].repeat(self.setting.horizon, axis=0)


class Step(Constant):
    def start(self, which: list[int]) -> None:
        for k in which:
            self.w[k] = self.setting.rngs[k].normal(0, np.sqrt(self.setting.power), self.w.shape[1])


class Worst(Constant):
    """The constant push that is worst for the best controller of the episode's first leaks."""

    def start(self, which: list[int]) -> None:
        network = self.plant.network
        for k in which:
            self.w[k] = (
                np.sqrt(network.n_nodes * self.setting.power) * lowest_mode(network, self.plant.a[k])[1]
            )


class Sine(Disturbance):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.frequency, self.phase = np.zeros((2, *self.plant.a.shape))

    def start(self, which: list[int]) -> None:
        for k in which:
            self.frequency[k] = self.setting.rngs[k].uniform(0, 0.5, self.plant.network.n_nodes)
            self.phase[k] = self.setting.rngs[k].uniform(0, 2 * np.pi, self.plant.network.n_nodes)

    def move(self, active: Mask) -> Floats:
        t = self.plant.t
        return self._at(t if isinstance(t, int) else t[:, None], slice(None))

    def forecast(self, copy: int) -> Floats:
        return self._at(np.arange(self.setting.horizon)[:, None], copy)

    def _at(self, t: int | Ints, copies: int | slice) -> Floats:
        w: Floats = np.sin(self.frequency[copies] * t + self.phase[copies])
        w *= math.sqrt(2 * self.setting.power)
        return w


class Noise(Disturbance):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.draws = Draws(setting.rngs, self.plant.network.n_nodes, setting.horizon, setting.power**0.5)

    def move(self, active: Mask) -> Floats:
        return self.draws.at(self.plant.t, active)

    def foresee(self, copy: int) -> Floats:
        return self.draws.forecast(copy, self.setting.horizon)
