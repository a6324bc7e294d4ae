"""Disturbances that read the plant's state in order to mislead the nodes' estimator."""

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.game.disturbances.base import Disturbance
from dmac_gym.game.dynamics.kernels import SUM_XX, SUM_XY
from dmac_gym.networks.network import nearest_candidates


class Decoy(Disturbance):
    """Makes a node seem to have the candidate farthest from its `a`, the decoy: w = (decoy − a)·x."""

    reactive = True
    AT_REST = 1e-9  # times √power; a level this small tells the estimator nothing, so the node gets a kick

    def move(self, active: Mask) -> Floats:
        network, a, x = self.plant.network, self.plant.a, self.plant.x
        offset = np.where(network.highest - a > a - network.lowest, network.highest, network.lowest) - a
        kick = np.sqrt(self.setting.power)
        # The kick enters the fit too. This sign moves the fit beyond the decoy, not back towards the truth.
        return np.where(np.abs(x) <= self.AT_REST * kick, np.copysign(kick, offset * x), offset * x)


class Flip(Disturbance):
    """Swings each node's fit back and forth across the midpoint of the two candidates nearest its `a`.

    The fit is above that midpoint m when D = Σx·(x⁺ − Bu) − mΣx² is positive, and a step adds
    x·((a − m)x + w) to D. The push that raises D also moves x away from 0, so it is made strong, to keep
    x large enough to work with. The push that lowers D takes it only just below 0. No w² exceeds `power`.
    """

    reactive = True
    PUSH = 0.4  # times √power; below 1, so that the next push is strong enough to undo it
    MARGIN = 1e-3

    def start(self, which: list[int]) -> None:
        self._aim()

    def _aim(self) -> None:
        candidates, a = self.plant.network.candidates, self.plant.a
        own = nearest_candidates(self.plant.network, a)
        distance = np.where(candidates == own[..., None], np.inf, np.abs(candidates - a[..., None]))
        rival = candidates[np.arange(len(candidates)), distance.argmin(axis=-1)]
        self.midpoint = (own + rival) / 2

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
