"""The adversary's units in the -v1 tasks: a row of the truth for each node, and pushes within a box.

docs/adversaries.md gives the formulas, which never change. As in v1.py, `xp` is NumPy or torch.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba.extending import register_jitable

from dmac_gym._support.arrays import FLOAT32, Floats
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.kernels import ESTIMATE, INFLOW, LEVEL, TRUE_A
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.tally import OPTIMUM, RATIO, floor_of, push_limit
from dmac_gym.networks import Network
from dmac_gym.tasks.v1 import EDGE_OF_VIEW, MOVING, NODE_WIDTH, RowUnits, slowness

OWN, SHARED = 6, 9  # the columns that differ between nodes, and those that do not; the fixed ones follow
WIDTH = OWN + SHARED + NODE_WIDTH - MOVING


@register_jitable
def own_columns(xp: Any, level: Any, inflow: Any, push: Any, planned: Any, a: Any, estimate: Any) -> Any:
    """All amounts are in √power. `planned` is the level that the optimum so far would have."""
    amounts = xp.arcsinh(level / 3) / 2, xp.arcsinh(inflow) / 2, push / 3, xp.arcsinh(planned / 3) / 2
    return (*amounts, slowness(xp, a), slowness(xp, estimate))


@register_jitable
def shared_columns(xp: Any, t: Any, horizon: Any, ratio: Any, optimum_in_floors: Any) -> Any:
    """The columns that all nodes share. The waves give a policy a signal while the levels are all 0."""
    angle = 2 * math.pi * t / 40
    slow = xp.sin(angle), xp.cos(angle), xp.sin(2 * angle), xp.cos(2 * angle)
    progress = 2 * t / horizon - 1, xp.log(ratio) / 2, xp.arcsinh(optimum_in_floors) / 4
    return (*slow, xp.sin(4 * angle), xp.cos(4 * angle), *progress)


class PushUnits(RowUnits):
    """An observation is a row for each node. The edges' rows are empty."""

    side, widths = "adversary", (WIDTH, 0)

    def __init__(self, network: Network, rules: Rules) -> None:
        super().__init__(network, rules)
        self.limit = push_limit(rules)
        self._constants = self.root_power, rules.horizon, floor_of(network.n_nodes, rules), self.fixed

    def observe(self, local: Floats, known: Any) -> tuple[Floats, Floats]:
        return self._rows(local, local[..., LEVEL].astype(float), local[..., TRUE_A].astype(float), known)

    def show(self, game: Game, local: Floats) -> tuple[Floats, Floats]:
        plant, tally = game.plant, game.keep_tally()  # read in place, which saves a tenth of a step
        return self._rows(local, plant.x, plant.a, (plant.times(), plant.last_w, tally.means, tally.figures))

    def _rows(self, local: Floats, x: Floats, a: Floats, truth: Any) -> tuple[Floats, Floats]:
        observations, unit = np.empty((len(local), self.size), FLOAT32), np.empty((len(local), 1))
        _measure(self._constants, local, x, a, tuple(truth), observations)
        unit.fill(self.limit)
        return observations, unit

    def confine(self, moves: Floats) -> Floats:
        _clip_finite(moves, self.limit)
        return moves

    @staticmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        if np.shape(observations)[1:] != (WIDTH * stamp["nodes"],):
            return False
        waves = np.reshape(observations, (-1, WIDTH))[:, OWN : OWN + 6]
        return np.allclose(waves[:, ::2] ** 2 + waves[:, 1::2] ** 2, 1, atol=1e-3)


@compiled
def _clip_finite(pushes: Floats, limit: float) -> None:
    """Clip in place. NaN and infinity are left as they are, so that a later check refuses them."""
    for row in pushes:
        for i in range(len(row)):
            row[i] = min(max(row[i], -limit), limit) if math.isfinite(row[i]) else row[i]


@compiled
def _measure(constants: Any, local: Floats, x: Floats, true_a: Floats, truth: Any, out: Floats) -> None:
    """`x` and `true_a` are rounded to float32, so that the rows equal those made from an observation."""
    (root_power, horizon, floor, fixed), (t, last_pushes, planned, figures) = constants, truth
    for k in range(len(local)):
        shared = shared_columns(np, t[k], horizon, figures[k, RATIO], figures[k, OPTIMUM] / floor)
        for i in range(local.shape[1]):
            seen, row = local[k, i], out[k, WIDTH * i :]
            level, inflow = np.float32(x[k, i]) / root_power, seen[INFLOW] / root_power
            a, estimate = min(np.float32(true_a[k, i]), 1 - 1e-7), min(seen[ESTIMATE], 1 - 1e-7)
            push, best = last_pushes[k, i] / root_power, planned[k, i] / root_power
            own = own_columns(np, level, inflow, push, best, a, estimate)
            for column, value in enumerate(own + shared):
                row[column] = min(max(value, -EDGE_OF_VIEW), EDGE_OF_VIEW)
            for column in range(fixed.shape[1]):
                row[OWN + SHARED + column] = fixed[i, column]
