"""The adversary's task, Attack-v0. docs/tasks-v0.md gives its formulas, which never change."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmac_gym._support.arrays import FLOAT32, Floats, Ints, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym.classic.tasks import COLUMNS, EDGE_OF_VIEW, has_peaks, leak, magnitude
from dmac_gym.game.context import Known
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.dynamics.kernels import ESTIMATE, LEVEL, TRUE_A
from dmac_gym.game.game import Game, Outcome
from dmac_gym.tasks.rewards import Reward
from dmac_gym.tasks.units import TaskUnits
from dmac_gym.theory.spectrum import lowest_mode

REWARD_SCALE = 0.3
ENERGY_PRICE = 0.7  # of the true model's worst case


class GainUnits(TaskUnits):
    """A push is a share of what the game that it is in allows."""

    side, bound, rests_on = "adversary", EDGE_OF_VIEW, ("power",)

    @property
    def size(self) -> int:  # type: ignore[override]
        return COLUMNS * self.network.n_nodes + 1

    def observe(self, local: Floats, known: Known | None) -> tuple[Floats, Floats]:
        observations, unit = np.empty((len(local), self.size), FLOAT32), math.sqrt(self.rules.power)
        _measure(local, unit, observations)
        return observations, np.full((len(local), 1), unit)

    @staticmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        return has_peaks(observations, stamp, 1)


class GainReward(Reward):
    """The adversary gets what its pushes earn, as a share of the most that they can."""

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        self._worth = np.ones(game.plant.copies)  # 1/γ² of each copy's first true leaks

    def reset(self, which: Ints, disturbance: Mover | None) -> None:
        for k in which.tolist():
            self._worth[k] = lowest_mode(self.game.network, self.game.plant.a[k])[0]

    def play(self, u: Floats, w: Floats, active: Mask) -> tuple[Outcome, Any]:
        outcome, plant = self.game.step(u, w, active), self.game.plant
        stored = _newly_stored(plant.x, plant.previous_x, plant.first_a, active)
        worth, stored = (self._worth[0], stored[0]) if self.game.single else (self._worth, stored)
        earned = worth * (outcome.cost + stored) - ENERGY_PRICE * outcome.energy
        return outcome, -earned * (REWARD_SCALE / self.game.rules.power)


@compiled
def _measure(local: Floats, floor: float, out: Floats) -> None:
    nodes = local.shape[1]
    for k in range(len(local)):
        scale, least = floor, 1.0
        for i in range(nodes):
            own = leak(local[k, i, TRUE_A])
            scale, least = max(scale, abs(local[k, i, LEVEL]) / own), min(least, own)
        for i in range(nodes):
            own = leak(local[k, i, TRUE_A])
            out[k, COLUMNS * i] = local[k, i, LEVEL] / (own * scale)
            out[k, COLUMNS * i + 1] = least / own
            out[k, COLUMNS * i + 2] = local[k, i, ESTIMATE] - local[k, i, TRUE_A]
        out[k, COLUMNS * nodes] = magnitude(scale / floor)


@compiled
def _newly_stored(x: Floats, previous_x: Floats, a: Floats, active: Mask) -> Floats:
    """The rise in Σx²/(1 − a), which is about what the levels will yet earn under a steady push."""
    stored = np.zeros(len(x))
    for k in range(len(x)):
        for i in range(x.shape[1] if active[k] else 0):
            stored[k] += (x[k, i] ** 2 - previous_x[k, i] ** 2) / (1 - a[k, i])
    return stored
