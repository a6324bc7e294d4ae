"""What each flow adds to an episode's cost, against the best plan for all that can be foreseen.

A flow's effect on the cost is small, late and hidden by the disturbance, which makes it hard to learn from.
So each flow is charged at once with all that it adds to the cost if the later flows are the plan's. These
charges add up to the episode's cost less the plan's. See "The reward" in docs/classic.md.
"""

from typing import TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym.game.game import Game
from dmac_gym.theory.hindsight import best_plan

PLAN_MARGIN = 1.5
TOLERANCE = 1e-2  # the charges add up exactly for any plan; a better plan only makes them less noisy
KEPT, WEIGHT, LEVEL = range(3)  # by node: a, the cost of leaving a unit of level alone, and the plan's level
FLOW, PRICE = range(2)  # by edge: the plan's flow, and half the slope of its Σ|x|² by that flow
_Fixed: TypeAlias = tuple[Ints, float, float, float, Floats, Floats]
_Present: TypeAlias = tuple[int | Ints, Floats, Floats, Floats, Mask]


class Regret:
    def __init__(self, game: Game, scale: float) -> None:
        self.game, network, rules, copies = game, game.network, game.rules, game.plant.copies
        self._nodes = np.zeros((copies, 3, rules.horizon, network.n_nodes))
        self._edges = np.zeros((copies, 2, rules.horizon, network.n_edges))
        self._fixed = network.edges.astype(np.uint32), network.b, rules.limit, scale, self._nodes, self._edges
        self._shape = copies, network.n_edges + 1

    def plan(self, copy: int, forecast: Floats | None) -> None:
        """Plan the episode that this copy has just begun. `forecast` is its mean w, and None means 0."""
        plant, rules, nodes = self.game.plant, self.game.rules, self._nodes[copy]
        nodes[KEPT] = plant.leaks_ahead(copy, rules.horizon)
        _fill_weights(nodes[KEPT], nodes[WEIGHT])
        if forecast is None:
            nodes[LEVEL], self._edges[copy] = 0, 0
        else:
            _, self._edges[copy], nodes[LEVEL] = best_plan(
                plant.network, nodes[KEPT], forecast, rules.delay, rules.limit, TOLERANCE
            )

    def of(self, flows: Floats, units: Floats, active: Mask) -> Floats:
        """`(K, E + 1)`: each edge's charge for the flows just chosen, scaled by `units`; then the mean."""
        plant, parts = self.game.plant, np.empty(self._shape)
        # The flows in transit are read where they wait, since a copy takes a twentieth of a step.
        ring, head = (queue.ring, queue.head) if (queue := plant.actuator) and queue.delay else (None, 0)
        _charge(self._fixed, (plant.t, plant.x, flows, units, active), ring, head, parts)
        return parts


@compiled
def _fill_weights(kept: Floats, weight: Floats) -> None:
    weight[-1] = 1.0
    for t in range(len(kept) - 2, -1, -1):
        for i in range(kept.shape[1]):
            weight[t, i] = 1 + kept[t, i] ** 2 * weight[t + 1, i]


@compiled
def _charge(fixed: _Fixed, present: _Present, ring: Floats | None, head: int, parts: Floats) -> None:
    (ends, b, limit, scale, nodes, edges), (clock, x, flows, units, active) = fixed, present
    horizon, off = nodes.shape[2], np.empty(x.shape[1])  # how far the levels are off the plan's
    delay = 0 if ring is None else ring.shape[1] - 1
    times = np.asarray(clock).ravel()
    for k in range(len(x)):
        now, acts = times[k % len(times)], times[k % len(times)] + delay
        parts[k] = 0.0
        if not active[k] or acts >= horizon:
            continue
        for i in range(len(off)):
            off[i] = nodes[k, KEPT, now, i] * (x[k, i] - nodes[k, LEVEL, now, i])
        if ring is not None:
            for t in range(now, acts):
                sent = ring[k, (head + t - now) % (delay + 1)]
                for e in range(len(ends)):
                    moved = b * (sent[e] - edges[k, FLOW, t, e])
                    off[ends[e, 0]] -= moved
                    off[ends[e, 1]] += moved
                for i in range(len(off)):
                    off[i] *= nodes[k, KEPT, t + 1, i]
        # A square changes by the move times its slope at the midpoint, so add half of this move to `off`.
        for e in range(len(ends)):
            parts[k, e] = min(max(flows[k, e], -limit), limit) - edges[k, FLOW, acts, e]
            off[ends[e, 0]] -= b * parts[k, e] / 2
            off[ends[e, 1]] += b * parts[k, e] / 2
        for i in range(len(off)):
            off[i] *= nodes[k, WEIGHT, acts + 1, i] if acts + 1 < horizon else 0.0
        # Near rest, the plan acts on pushes that the levels do not show yet. A policy cannot learn from the
        # large charges that follow, so the unit grows with the plan's prices to damp them.
        size = units[k]
        for e in range(len(ends)):
            size = max(size, PLAN_MARGIN * abs(edges[k, PRICE, acts, e]))
        worth = scale / (size * min(size, limit))
        for e in range(len(ends)):
            rise = off[ends[e, 1]] - off[ends[e, 0]]
            slope = edges[k, FLOW, acts, e] + edges[k, PRICE, acts, e] + b * rise
            parts[k, e] *= (parts[k, e] + 2 * slope) * worth
            parts[k, -1] += parts[k, e] / len(ends)
