"""Disturbances that read the state in order to mislead the nodes' estimator."""

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.game.disturbances.base import Disturbance
from dmac_gym.game.dynamics.kernels import SUM_XX, SUM_XY


class Decoy(Disturbance):
    """w = (a_decoy − a)·x, where the decoy is the candidate farthest from the truth."""

    reactive = True
    AT_REST = 1e-9  # times √power

    def move(self, active: Mask) -> Floats:
        network, a, x = self.plant.network, self.plant.a, self.plant.x
        offset = np.where(network.highest - a > a - network.lowest, network.highest, network.lowest) - a
        kick = np.sqrt(self.setting.power)
        # The sign sends the kick's trace in the data beyond the decoy, not back towards the truth.
        return np.where(np.abs(x) <= self.AT_REST * kick, np.copysign(kick, offset * x), offset * x)


class Flip(Disturbance):
    """Swings each node's fit back and forth across the midpoint of the truth and its nearest rival.

    With m that midpoint, D = Σx·(x⁺ − Bu) − mΣx² says by its sign which side the estimate is on, and
    a step adds x·((a − m)x + w) to it. Raising D pushes x away from 0, so that step is a firm one and
    keeps the node excited. Lowering D only just crosses 0. No node's w² exceeds `power`.
    """

    reactive = True
    PUSH = 0.4  # times √power; it leaves room for the step back
    MARGIN = 1e-3

    def start(self, which: list[int]) -> None:
        self._aim()

    def _aim(self) -> None:
        candidates, a = self.plant.network.candidates, self.plant.a[..., None]
        distance = np.where(candidates == a, np.inf, np.abs(candidates - a))
        rival = candidates[np.arange(len(candidates)), distance.argmin(axis=-1)]
        self.midpoint = (self.plant.a + rival) / 2

    def move(self, active: Mask) -> Floats:
        if self.plant.drift:
            self._aim()
        x, state, limit = self.plant.x, self.plant.state, np.sqrt(self.setting.power)
        lead = state[SUM_XY] - self.midpoint * state[SUM_XX]
        with np.errstate(all="ignore"):
            to_tie = (self.midpoint - self.plant.a) * x - lead / x
        beyond = np.where(lead > 0, -self.MARGIN * x, np.copysign(self.PUSH * limit, x))
        w: Floats = np.where(x == 0, self.PUSH * limit, np.clip(to_tie + beyond, -limit, limit))
        return w
