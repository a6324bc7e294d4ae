"""A scenario as a disturbance. Unlike the others, it also sets the leaks, the errors and the first levels."""

from functools import cached_property

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.game.disturbances.base import Disturbance, Setting
from dmac_gym.game.scenario import Scenario, is_from_rest, snapped, taken


class Replayed(Disturbance):
    """Plays one scenario in every copy, or a batch that has one for each."""

    def __init__(self, setting: Setting, scenario: Scenario) -> None:
        super().__init__(setting)
        self.scenario, self.from_rest = scenario, is_from_rest(scenario)

    @cached_property
    def _batch(self) -> Scenario:
        """It is made at the first episode, since most scenarios of a large pool are never drawn."""
        if self.scenario.w.ndim == 3:
            return self.scenario
        return taken(snapped(self.scenario, self.plant.network), None)

    def start(self, which: list[int]) -> None:
        whole = self._batch.w.shape[1] in (1, len(which))
        self.plant.follow(np.array(which, int), self._batch if whole else taken(self._batch, which))

    def move(self, active: Mask) -> Floats:
        w, t = self._batch.w, self.plant.t
        if isinstance(t, int) and w.shape[1] == len(active):
            return np.ascontiguousarray(w[min(t, len(w) - 1)])
        return np.asarray(w[np.minimum(t, len(w) - 1), np.arange(len(active)) % w.shape[1]])

    def forecast(self, copy: int) -> Floats:
        return self._batch.w[:, copy % self._batch.w.shape[1]].copy()
