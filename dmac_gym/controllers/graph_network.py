"""The recurrent network of `learned-graph`, which every node shares. It is written once, for NumPy and torch.

Each node keeps *signals*, which are linear in what it has measured, and a hidden state, which sees only their
sizes. The hidden state weighs the signals into a potential, and flow goes downhill. So the policy does
nothing at rest, and it answers a surplus and a shortfall alike. Saved policies depend on these formulas.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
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


def act(xp: Any, weights: Mapping[str, Any], nodes: Any, edges: Any, edge_index: Any, state: Any) -> Any:
    """A graph policy, in the array library `xp`."""
    return _forward(xp, weights, nodes, edges, edge_index, state)[:2]


def _forward(xp: Any, weights: Mapping[str, Any], nodes: Any, edges: Any, edge_index: Any, state: Any) -> Any:
    """The actions, the next memory, and the inner values that the gradients need. Amounts are in √power."""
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

    mixed = signals @ weights["sizes"]
    sizes = xp.log(1 + mixed**2) / 2
    seen = xp.concatenate([sizes, nodes[:, 4:MOVING] / MINOR, nearby[:, 1:], hidden], axis=1)
    both = seen @ weights["hidden"]
    both += bias
    if xp is np:
        tanh_in_place(both.reshape(-1), both.dtype.type(0))
    else:
        both = xp.tanh(both)
    fresh, renewal = both[:, :width], 0.5 + 0.5 * both[:, width:]
    next_hidden = hidden + renewal * (fresh - hidden)
    gates = xp.concatenate([next_hidden, fresh], axis=1) @ weights["gates"] + weights["gates_bias"]
    pace, lead = 0.5 + 0.5 * xp.tanh(gates[:, SIGNALS:]), present @ weights["averages"] - averages

    potential = POTENTIAL_SCALE * (gates[:, :SIGNALS] * signals).sum(axis=1)
    wanted = b * (potential[source] - potential[target]) / unit
    following = state[0], (level, pushes, averages + pace * lead, next_hidden)
    return (
        xp.clip(wanted, -1, 1),
        following,
        (unit, moved, signals, mixed, both, hidden, gates, pace, lead, wanted),
    )


def with_gradients(weights: Mapping[str, Any], nodes: Any, edges: Any, edge_index: Any, state: Any) -> Any:
    """What `act` returns, and a function that takes gradients back through it, more quickly than torch."""
    actions, following, between = _forward(np, weights, nodes, edges, edge_index, state)
    (degree, b, kept, _), memory = following
    unit, moved, signals, mixed, both, hidden, gates, pace, lead, wanted = between
    (source, target), width, count = edge_index, hidden.shape[1], len(nodes)

    def back(d_actions: Floats, d_memory: Any) -> tuple[Floats, Floats, Any]:
        d_level, d_pushes, d_averages, d_hidden = d_memory or map(np.zeros_like, memory)
        d_wanted = d_actions.ravel() * (np.abs(wanted) < 1)
        d_drop = (POTENTIAL_SCALE * d_wanted * b / unit)[:, None]
        d_potential = _add_at(np, source, [d_drop], count) - _add_at(np, target, [d_drop], count)
        d_gates = np.hstack([d_potential * signals, d_averages * lead * 2 * pace * (1 - pace)])
        d_outputs, renewal = d_gates @ weights["gates"].T, 0.5 + 0.5 * both[:, width:]
        d_hidden = d_hidden + d_outputs[:, :width]
        d_both = np.hstack(
            [d_outputs[:, width:] + d_hidden * renewal, d_hidden * (both[:, :width] - hidden) / 2]
        )
        d_seen = (d_both * (1 - both * both)) @ weights["hidden"].T
        d_sizes, d_columns, d_heard, d_own = np.split(d_seen, [SIZES, SIZES + 2, SIZES + 2 + SHARED], axis=1)
        d_signals = d_potential * gates[:, :SIGNALS] + (d_sizes * mixed / (1 + mixed**2)) @ weights["sizes"].T
        d_present = d_signals[:, :PRESENT] + (d_averages * pace) @ weights["averages"].T
        d_direct, d_push, d_change, d_inflow, d_pending, d_sent, d_near = np.split(
            d_present, [1, 3, 5, 6, 7, 8], 1
        )

        d_heard = np.hstack([d_near, d_heard]) / degree
        d_told = _add_at(np, source, [d_heard[target]], count) + _add_at(np, target, [d_heard[source]], count)
        d_hidden = d_hidden * (1 - renewal) + d_own
        d_hidden[:, :SHARED] += d_told[:, 1:]
        d_pushes = d_pushes + d_push + d_change
        d_both_pushes = d_pushes[:, :1] + d_pushes[:, 1:]
        d_level = d_level + d_direct + d_told[:, :1] + d_both_pushes
        d_nodes, d_edges, d_moved = (
            np.zeros_like(nodes),
            np.zeros_like(edges),
            d_sent[target, 0] - d_sent[source, 0],
        )
        d_amounts = np.hstack([3 * d_level, 0 * d_level, d_inflow - d_both_pushes, 3 * d_pending])
        d_nodes[:, :4], d_nodes[:, 4:MOVING] = d_amounts * np.cosh(nodes[:, :4] / MINOR), d_columns
        d_edges[:, LAST_FLOW], d_edges[:, UNIT] = (
            d_moved * b * unit,
            d_moved * moved[:, 0] - d_wanted * wanted,
        )
        d_previous, d_averages = (
            -(kept * d_pushes).sum(1, keepdims=True),
            d_averages * (1 - pace) + d_signals[:, PRESENT:],
        )
        return d_nodes / MINOR, d_edges / MINOR, (d_previous, -d_change, d_averages, d_hidden)

    return actions, following, back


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
        return _scatter(np.ascontiguousarray(index), values, rows)
    return values.new_zeros((rows, values.shape[1])).index_add(0, index, values)


@compiled
def _scatter(index: Ints, values: Floats, rows: int) -> Floats:
    sums = np.zeros((rows, values.shape[1]), values.dtype)
    for row in range(len(index)):
        for column in range(values.shape[1]):
            sums[index[row], column] += values[row, column]
    return sums
