"""Gradients back through the controller's rows and units of v1.py, for the attack."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.kernels import ESTIMATE, INFLOW, LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.policy import Turn
from dmac_gym.tasks.v1 import EDGE_OF_VIEW, MINOR, LocalUnits
from dmac_gym.theory.operators import carry_adjoint


def through_rows(
    units: LocalUnits,
    local: Floats,
    turn: Turn,
    rows: Sequence[Floats],
    d_rows: Sequence[Any],
    d_units: Floats,
) -> Floats:
    """The gradient by one step's local observations, from those by its nodes' and edges' `rows` and units.

    The rows also show the flows that were sent, and the gradient by those is reported to `turn`.
    """
    network, delay = units.network, units.rules.delay
    d_local, d_sent = np.zeros_like(local), np.zeros((len(local), max(delay, 1), network.n_edges))
    pairs = zip((*rows, *d_rows), 2 * tuple(rows), strict=True)
    arrays: Any = tuple(np.array(each, np.float64, order="C").reshape(like.shape) for each, like in pairs)
    constants = network.b, units.root_power, units.most_unit, delay
    _back(network.edges, constants, local, arrays, d_units, d_local, d_sent)
    turn.add_d_sent(d_sent)
    return d_local


@compiled
def _back(
    ends: Ints,
    constants: tuple[float, float, float, int],
    local: Floats,
    rows: tuple[Floats, Floats, Floats, Floats],
    d_units: Floats,
    d_local: Floats,
    d_sent: Floats,
) -> None:
    """The signals are each node's level, push and pending amount, as the rows show them."""
    (b, root_power, most_unit, delay), count = constants, local.shape[1]
    signals, d_signals, d_kept = np.empty((3, count)), np.empty((3, count)), np.empty(count)
    for k in range(len(local)):
        nodes, edges, d_nodes, d_edges = rows[0][k], rows[1][k], rows[2][k], rows[3][k]
        leaks = np.maximum(1.0 - local[k, :, ESTIMATE], 1e-7)
        for i in range(count):
            for signal, (column, size) in enumerate(((0, 3.0), (1, 1.0), (3, 3.0))):
                signals[signal, i] = size * math.sinh(nodes[i, column] / MINOR)
                d_signals[signal, i] = d_nodes[i, column] * MINOR / math.hypot(size, signals[signal, i])
            d_kept[i] = d_nodes[i, 4] * MINOR / (leaks[i] * math.log(10))
        for e in range(len(ends)):
            s, t, unit = ends[e, 0], ends[e, 1], math.exp(edges[e, 4] / MINOR)
            d_unit = d_units[k, e] * root_power + (MINOR * d_edges[e, 4] - edges[e, 0] * d_edges[e, 0]) / unit
            above, below = b / (2 * unit * leaks[s]), b / (2 * unit * leaks[t])
            for signal, (outer, inner) in enumerate(((1.5, 1.0), (0.5, 3.0), (MINOR, 1.0))):
                high, low = above * signals[signal, s], below * signals[signal, t]
                d_slope = d_edges[e, 1 + signal] * outer * inner / math.hypot(1, inner * (high - low))
                d_slope *= abs(edges[e, 1 + signal]) < EDGE_OF_VIEW
                d_signals[signal, s] += d_slope * above
                d_signals[signal, t] -= d_slope * below
                d_kept[s] += d_slope * high / leaks[s]
                d_kept[t] -= d_slope * low / leaks[t]
                d_unit -= d_slope * (high - low) / unit
            d_square = d_unit / unit if unit < most_unit * (1 - 1e-6) else 0.0  # by half the unit's square
            d_signals[0, s] += 0.49 * signals[0, s] * d_square
            d_signals[0, t] += 0.49 * signals[0, t] * d_square
            d_last_flow = MINOR * d_edges[e, 0] / unit + edges[e, 0] * unit / MINOR * d_square
            d_sent[k, -1, e] += d_last_flow / root_power
        for i in range(count):
            d_push, out = d_signals[1, i] / root_power, d_local[k, i]
            out[LEVEL], out[PREVIOUS_LEVEL] = d_signals[0, i] / root_power + d_push, -(1 - leaks[i]) * d_push
            out[INFLOW] = d_nodes[i, 2] * MINOR / math.cosh(nodes[i, 2] / MINOR) / root_power - d_push
            out[ESTIMATE] = d_kept[i] - local[k, i, PREVIOUS_LEVEL] * d_push
        carry_adjoint(ends.T, b / root_power, 1 - leaks, d_sent[k, :delay], d_signals[2])
