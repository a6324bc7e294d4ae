"""The recurrent network of `learned-graph`, which every node shares. It is written once, for NumPy and torch.

Each node keeps *signals*, which are linear in what it has measured, and a hidden state, which sees only their
sizes. The hidden state weighs the signals into a potential, and flow goes downhill. So the policy does
nothing at rest, and it answers a surplus and a shortfall alike. Saved policies depend on these formulas.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmac_gym.controllers.tanh import tanh_in_place
from dmac_gym.tasks.v1 import EDGE_COLUMNS, MINOR, MOVING, NODE_COLUMNS, NODE_WIDTH

PRESENT, AVERAGES = 9, 8  # how many signals are of this step, and how many are running means
SIZES = 24  # the features that the hidden state makes of the signals' sizes
SHARED = 4  # the values of its hidden state that a node tells its neighbours
SIGNALS = PRESENT + AVERAGES
POTENTIAL_SCALE = 10.0
LAST_FLOW, UNIT = EDGE_COLUMNS.index("last_flow"), EDGE_COLUMNS.index("unit")
COUPLING = NODE_COLUMNS.index("coupling")


def shapes(width: int) -> dict[str, tuple[int, ...]]:
    """Of the weights, for a hidden state of this width."""
    return {
        "sizes": (SIGNALS, SIZES),
        "averages": (PRESENT, AVERAGES),
        "fixed": (NODE_WIDTH - MOVING + 1, 2 * width),
        "hidden": (SIZES + 2 + SHARED + width, 2 * width),
        "hidden_bias": (2 * width,),
        "gates": (2 * width, SIGNALS + AVERAGES),
        "gates_bias": (SIGNALS + AVERAGES,),
    }


def act(
    xp: Any, weights: Mapping[str, Any], nodes: Any, edges: Any, edge_index: Any, state: Any
) -> tuple[Any, Any]:
    """A graph policy, in the array library `xp`. All amounts are in √power."""
    (source, target), width = edge_index, len(weights["hidden_bias"]) // 2
    if state is None:
        state = _first_state(xp, weights, nodes, edge_index)
    (degree, b, kept, bias), (previous, earlier_pushes, averages, hidden) = state

    amounts = xp.sinh(nodes[:, :4] / MINOR)
    level, inflow, pending = 3 * amounts[:, :1], amounts[:, 2:3], 3 * amounts[:, 3:]
    pushes = level - inflow - kept * previous  # as the lowest and the highest candidate have it
    unit = xp.exp(edges[:, UNIT] / MINOR)
    told, moved = (
        xp.concatenate([level, hidden[:, :SHARED]], axis=1),
        (b * unit * edges[:, LAST_FLOW] / MINOR)[:, None],
    )
    heard = _add_at(xp, target, [moved, told[source]], len(nodes)) + _add_at(
        xp, source, [-moved, told[target]], len(nodes)
    )
    sent, nearby = heard[:, :1], heard[:, 1:] / degree
    present = xp.concatenate(
        [level, pushes, pushes - earlier_pushes, inflow, pending, sent, nearby[:, :1]], axis=1
    )
    signals = xp.concatenate([present, averages], axis=1)

    sizes = xp.log(1 + (signals @ weights["sizes"]) ** 2) / 2
    seen = xp.concatenate([sizes, nodes[:, 4:MOVING] / MINOR, nearby[:, 1:], hidden], axis=1)
    both = seen @ weights["hidden"]
    both += bias
    if xp is np:
        tanh_in_place(both.reshape(-1), both.dtype.type(0))
    else:
        both = xp.tanh(both)
    fresh = both[:, :width]
    hidden = hidden + (0.5 + 0.5 * both[:, width:]) * (fresh - hidden)
    gates = xp.concatenate([hidden, fresh], axis=1) @ weights["gates"] + weights["gates_bias"]
    averages = averages + (0.5 + 0.5 * xp.tanh(gates[:, SIGNALS:])) * (
        present @ weights["averages"] - averages
    )

    potential = POTENTIAL_SCALE * (gates[:, :SIGNALS] * signals).sum(axis=1)
    actions = xp.clip(b * (potential[source] - potential[target]) / unit, -1, 1)
    return actions, (state[0], (level, pushes, averages, hidden))


def _first_state(xp: Any, weights: Mapping[str, Any], nodes: Any, edge_index: Any) -> Any:
    """What stays the same through the episode, and the memory."""
    none, ones = 0 * nodes[:, :1], 1 + 0 * nodes[edge_index.reshape(-1), :1]
    degree = xp.clip(_add_at(xp, edge_index.reshape(-1), [ones], len(nodes)), 1, None)
    b = (nodes[:, COUPLING] / xp.sqrt(degree[:, 0]))[edge_index[0]]
    kept = 1 - 10 ** (-1 - 2 * nodes[:, MOVING : MOVING + 2])
    bias = xp.concatenate([nodes[:, MOVING:], 1 / degree], axis=1) @ weights["fixed"] + weights["hidden_bias"]
    return (degree, b, kept, bias), (
        none,
        0 * kept,
        0 * bias[:, :1] * weights["averages"][0],
        0 * bias[:, ::2],
    )


def _add_at(xp: Any, index: Any, blocks: list[Any], rows: int) -> Any:
    """The sums, for each of `rows` places, of the rows that `index` sends there."""
    values = xp.concatenate(blocks, axis=1)
    if xp is np:
        return np.stack([np.bincount(index, column, rows) for column in values.T], axis=1, dtype=values.dtype)
    return values.new_zeros((rows, values.shape[1])).index_add(0, index, values)
