"""The controller's units in the -v1 tasks: local observations, and a unit for each edge.

docs/tasks.md gives the formulas, which never change. They are written once, for the kernel here and for the
simulator in torch: `xp` is NumPy with numbers, or torch with tensors.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numba.extending import register_jitable

from dmac_gym._support.arrays import FLOAT32, Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.kernels import ESTIMATE, INFLOW, LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.tasks.units import TaskUnits
from dmac_gym.theory.operators import carry, ends_of

NODE_COLUMNS = (
    *("level", "push", "inflow", "pending", "estimate", "ending"),
    *("lowest", "highest", "coupling", "sensor_noise", "delay", "flow_limit", "drift"),
)
EDGE_COLUMNS = ("last_flow", "level_slope", "push_slope", "pending_slope", "unit")
MOVING = NODE_COLUMNS.index("lowest")  # the columns from here on stay the same through an episode
NODE_WIDTH, EDGE_WIDTH = len(NODE_COLUMNS), len(EDGE_COLUMNS)
# The weight of the lesser inputs. It is small, so that a new neural network learns from the two slopes first.
MINOR = 0.1
EDGE_OF_VIEW = 10.0  # observations are clipped to ± this
MOST_UNIT = 1e6  # times √power. The unit grows with the levels, so without a cap they could overflow.


@register_jitable
def squash(xp: Any, value: Any) -> Any:
    """Linear near 0 and logarithmic far from it, so that calm and rough episodes both fit."""
    return MINOR * xp.arcsinh(value)


@register_jitable
def slowness(xp: Any, a: Any) -> Any:
    """0 for a node that keeps 90% of its level, ½ for 99%, 1 for 99.9%, and so on."""
    return (-xp.log10(1 - a) - 1) / 2


@register_jitable
def node_row(xp: Any, signals: Any, inflow: Any, estimate: Any, steps_left: Any) -> Any:
    """The columns that move. `signals` are the level, the push and what is in transit, in √power."""
    level, push, pending = signals
    amounts = squash(xp, level / 3), squash(xp, push), squash(xp, inflow), squash(xp, pending / 3)
    return (*amounts, 2 * MINOR * slowness(xp, estimate), MINOR * xp.exp(-steps_left / 10))


@register_jitable
def edge_row(xp: Any, source: Any, target: Any, estimates: Any, last_flow: Any, b: Any, most: Any) -> Any:
    """An edge's unit, and its row, from the `signals` and the estimates of its two ends."""
    unit = xp.minimum(xp.sqrt(0.49 * (source[0] ** 2 + target[0] ** 2 + 1) + last_flow**2), most)
    above, below = b / (2 * unit * (1 - estimates[0])), b / (2 * unit * (1 - estimates[1]))
    return unit, (
        MINOR * last_flow / unit,
        1.5 * xp.arcsinh(above * source[0] - below * target[0]),
        0.5 * xp.arcsinh(3 * (above * source[1] - below * target[1])),
        squash(xp, above * source[2] - below * target[2]),
        MINOR * xp.log(unit),
    )


class RowUnits(TaskUnits):
    """An observation is a row for each node, and then a row for each edge."""

    bound, rests_on, needs_known = EDGE_OF_VIEW, (), True
    widths: ClassVar[tuple[int, int]]

    def __init__(self, network: Network, rules: Rules) -> None:
        super().__init__(network, rules)
        self.size = self.widths[0] * network.n_nodes + self.widths[1] * network.n_edges
        self.root_power = math.sqrt(rules.power)
        own = slowness(np, network.lowest), slowness(np, network.highest), network.b * np.sqrt(network.degree)
        flaws = (
            math.asinh(rules.sensor_noise / self.root_power) / 2,
            rules.delay / 10,
            1 / (1 + rules.limit / (3 * self.root_power)),
            math.sqrt(rules.drift),
        )
        self.fixed = np.stack(np.broadcast_arrays(*own, *flaws), axis=1).clip(-EDGE_OF_VIEW, EDGE_OF_VIEW)

    def graph(self, observations: Any) -> tuple[Any, Any]:
        """The nodes' rows and the edges', as views of an array or a tensor with any leading axes."""
        if tuple(observations.shape[-1:]) != (self.size,):
            raise ValueError(
                f"the observation has shape {tuple(observations.shape)}, but this task's is ({self.size},)"
            )
        network, leading = self.network, observations.shape[:-1]
        split = self.widths[0] * network.n_nodes
        nodes = observations[..., :split].reshape(*leading, network.n_nodes, self.widths[0])
        return nodes, observations[..., split:].reshape(*leading, network.n_edges, self.widths[1])


class LocalUnits(RowUnits):
    widths, edge_size = (NODE_WIDTH, EDGE_WIDTH), 2 * NODE_WIDTH + EDGE_WIDTH

    def __init__(self, network: Network, rules: Rules) -> None:
        super().__init__(network, rules)
        self.most_unit = max(min(rules.limit / self.root_power, MOST_UNIT), 1 / MOST_UNIT)
        ends = ends_of(network)
        self._constants = ends, network.b, self.root_power, self.most_unit, rules.horizon, self.fixed

    def observe(self, local: Floats, known: Any) -> tuple[Floats, Floats]:
        observations, unit = np.empty((len(local), self.size), FLOAT32), np.empty(known.last_flows.shape)
        _measure(*self._constants, local, known.t, known.in_transit, known.last_flows, observations, unit)
        return observations, unit

    def per_edge(self, observations: Floats) -> Floats:
        """The rows of each edge's source and of its target, and its own."""
        nodes, edges = self.graph(observations)
        return np.concatenate([nodes[:, self.network.edges].reshape(*edges.shape[:2], -1), edges], axis=2)

    @staticmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        nodes, edges = (2, 1) if stamp["per_edge"] else (stamp["nodes"], stamp["edges"])
        if np.shape(observations)[1:] != (NODE_WIDTH * nodes + EDGE_WIDTH * edges,):
            return False
        rows = np.reshape(observations[:, : NODE_WIDTH * nodes], (-1, NODE_WIDTH)).T
        columns = dict(zip(NODE_COLUMNS, rows, strict=True))
        # In a true observation each estimate is between the candidates, and the steps left are whole.
        estimate, lowest = columns["estimate"] / (2 * MINOR), columns["lowest"]
        ordered = (lowest > -0.5) & (lowest <= estimate + 1e-3) & (estimate <= columns["highest"] + 1e-3)
        left = -10 * np.log(np.maximum(columns["ending"] / MINOR, 1e-30))
        counted = (np.abs(left - left.round()) < 1e-3) | (left > 600)
        return bool((ordered & counted & (columns["ending"] >= 0)).all() and columns["coupling"].max() > 0)


@compiled
def _measure(
    ends: Ints,
    b: float,
    root_power: float,
    most_unit: float,
    horizon: int,
    fixed: Floats,
    local: Floats,
    t: Ints,
    in_transit: Floats,
    last_flows: Floats,
    out: Floats,
    units: Floats,
) -> None:
    nodes = local.shape[1]
    level, push, pending, kept = np.empty((4, nodes))
    for k in range(len(local)):
        for i in range(nodes):
            kept[i] = min(local[k, i, ESTIMATE], 1 - 1e-7)  # float32 can round a candidate to 1
            pending[i] = 0.0
            level[i] = local[k, i, LEVEL] / root_power
            push[i] = level[i] - (kept[i] * local[k, i, PREVIOUS_LEVEL] + local[k, i, INFLOW]) / root_power
        carry(ends, b / root_power, kept, in_transit[k], pending)
        for i in range(nodes):
            signals, inflow = (level[i], push[i], pending[i]), local[k, i, INFLOW] / root_power
            for column, value in enumerate(node_row(np, signals, inflow, kept[i], horizon - t[k])):
                out[k, NODE_WIDTH * i + column] = min(max(value, -EDGE_OF_VIEW), EDGE_OF_VIEW)
            for column in range(MOVING, NODE_WIDTH):
                out[k, NODE_WIDTH * i + column] = fixed[i, column - MOVING]
        for e in range(ends.shape[1]):
            i, j, last_flow = ends[0, e], ends[1, e], last_flows[k, e] / root_power
            source, target = (level[i], push[i], pending[i]), (level[j], push[j], pending[j])
            unit, row = edge_row(np, source, target, (kept[i], kept[j]), last_flow, b, most_unit)
            units[k, e] = unit * root_power
            for column, value in enumerate(row, NODE_WIDTH * nodes + EDGE_WIDTH * e):
                out[k, column] = min(max(value, -EDGE_OF_VIEW), EDGE_OF_VIEW)
