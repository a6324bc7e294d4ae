"""Keeps each episode's cost so far, its optimum so far, and their ratio, which adversaries try to raise."""

import math
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym._support.memory import require_memory
from dmac_gym.game.dynamics import Plant
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, leaks_of
from dmac_gym.networks import Network
from dmac_gym.theory.hindsight import TOLERANCE, best_plan, hindsight_cost
from dmac_gym.theory.running_optimum import Gains, filter_push

# The columns of `figures`. `COMING` is the optimum after the next step, which past pushes already fix.
COST, OPTIMUM, COMING, RATIO, RISE = range(5)


def push_limit(rules: Rules) -> float:
    """Each push is within ± this: three standard deviations of the ordinary noise."""
    return 3 * math.sqrt(rules.power)


def floor_of(nodes: Any, rules: Rules) -> Any:
    """The least that a cost counts as in a ratio. Without it, not pushing would beat any biased policy."""
    return nodes * rules.horizon * rules.power / 10


def ratio_of(cost: Any, optimum: Any, nodes: int, rules: Rules) -> Any:
    floor = floor_of(nodes, rules)
    return np.maximum(cost, floor) / np.maximum(optimum, floor)


def best_play(network: Network, rules: Rules, scenario: Scenario) -> tuple[float, Floats, Floats]:
    """A scenario's optimum, and the levels and the flows that reach it."""
    a, w, x0 = leaks_of(scenario).copy(), scenario.w, scenario.x0
    if x0 is not None and (off_rest := x0.any()):  # what is left of the first levels acts as a push
        w = np.vstack([w[0] + a[0] * x0, w[1:]])
    cost, (flows, _), levels = best_plan(network, a, w, min(rules.delay, len(w)), rules.limit, TOLERANCE)
    if x0 is not None and off_rest:
        cost, levels[0] = cost + float(x0 @ x0), x0
    return cost, levels, flows


class Tally:
    def __init__(self, plant: Plant, rules: Rules) -> None:
        self.plant, self.rules = plant, rules
        copies, nodes = plant.a.shape
        steps = 0 if rules.flow_limit is None else rules.horizon
        work = f"the optimum of {copies:,} episodes on {nodes:,} nodes"
        require_memory(16 * copies * nodes * steps, work, "use fewer copies")
        self.figures, self.means = np.zeros((copies, 5)), plant.x.copy()
        self._gains = Gains(plant.network, copies, rules.delay)
        self._history = np.zeros((copies, 2, steps, nodes))  # a and w, for the optimum under a flow limit
        self.floor = floor_of(nodes, rules)
        self.restart(np.arange(copies))

    def restart(self, which: Ints) -> None:
        x = self.means[which] = self.plant.x[which]
        self._gains.restart(which)
        self.figures[which] = 0
        self.figures[which, COMING], self.figures[which, RATIO] = (x * x).sum(axis=1), 1

    def add(self, t: Ints, a: Floats, w: Floats, cost: Floats, active: Mask) -> None:
        """Count the step taken at the times `t`, with the true `a` and the pushes `w`."""
        rules = self.rules
        _add(self._gains.advance(a, t, active), a, w, cost, self.floor, active, self.means, self.figures)
        if rules.flow_limit is None:
            return
        # The running optimum ignores the flow limit, so the last step corrects it to the exact optimum.
        for k in np.flatnonzero(active).tolist():
            self._history[k, :, t[k]] = a[k], w[k]
            if t[k] == rules.horizon - 1:
                row, flaws = self.figures[k], {"delay": rules.delay, "flow_limit": rules.flow_limit}
                row[OPTIMUM] = hindsight_cost(self.plant.network, *self._history[k], **flaws)  # type: ignore[arg-type]
                exact = ratio_of(row[COST], row[OPTIMUM], self.plant.network.n_nodes, rules)
                row[RATIO], row[RISE] = exact, row[RISE] + exact - row[RATIO]


@compiled
def _add(
    gains: Floats,
    a: Floats,
    w: Floats,
    cost: Floats,
    floor: float,
    active: Mask,
    means: Floats,
    figures: Floats,
) -> None:
    innovation = np.empty(a.shape[1])
    for k in range(len(a)):
        row = figures[k]
        row[RISE] = 0.0
        if not active[k]:
            continue
        row[COST], row[OPTIMUM] = row[COST] + cost[k], row[COMING]
        ratio = max(row[COST], floor) / max(row[OPTIMUM], floor)
        row[RATIO], row[RISE] = ratio, ratio - row[RATIO]
        row[COMING] += filter_push(gains[k], a[k], w[k], means[k], innovation)
