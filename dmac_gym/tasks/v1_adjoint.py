"""Gradients back through the controller's rows and units of v1.py, for the attack."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.game.context import Known
from dmac_gym.game.dynamics.kernels import ESTIMATE, INFLOW, LEVEL, PREVIOUS_LEVEL
from dmac_gym.tasks.v1 import EDGE_OF_VIEW, MINOR, LocalUnits
from dmac_gym.theory.operators import carry_adjoint

# A policy maps the nodes' and the edges' rows to its actions and a backward function. That function takes the
# gradients by the actions and the next memory, and returns those by the rows and the present memory.
Differentiable: TypeAlias = Callable[
    [Floats, Floats], tuple[Floats, Callable[[Floats, Any], tuple[Any, Any, Any]]]
]


def through_rows(
    policy: Differentiable, units: LocalUnits, local: Floats, known: Known, d_flows: Floats, later: Any
) -> tuple[Floats, Any]:
    """The gradients by one step's local observations, and by all that a policy carries into that step.

    It carries the flows that it has sent, which the rows show, and its memory. `later` is the gradient by
    those two at the next step.
    """
    shown, unit = units.observe(local, known)
    nodes, edges = units.graph(shown)
    actions, back = policy(nodes, edges)
    actions, d_sent = (
        np.reshape(actions, unit.shape),
        np.zeros((len(local), max(units.rules.delay, 1), unit.shape[1])),
    )
    d_next_sent, d_state = later or (d_sent, None)
    d_flows = d_flows + d_next_sent[:, -1] * (np.abs(actions * unit) < units.rules.limit)
    d_sent[:, 1:] = d_next_sent[:, :-1]
    d_nodes, d_edges, d_state = back((d_flows * unit).astype(np.float32), d_state)
    rows = [np.array(each, np.float64, order="C") for each in (nodes, edges, d_nodes, d_edges)]
    rows[2:] = rows[2].reshape(nodes.shape), rows[3].reshape(edges.shape)
    d_local, constants = (
        np.zeros_like(local),
        (units.network.b, units.root_power, units.most_unit, units.rules.delay),
    )
    _back(
        units.network.edges,
        constants,
        local,
        (rows[0], rows[1], rows[2], rows[3]),
        d_flows * actions,
        d_local,
        d_sent,
    )
    return d_local, (d_sent, d_state)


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
            d_sent[k, -1, e] += (
                MINOR * d_edges[e, 0] / unit + edges[e, 0] * unit / MINOR * d_square
            ) / root_power
        for i in range(count):
            d_push, out = d_signals[1, i] / root_power, d_local[k, i]
            out[LEVEL], out[PREVIOUS_LEVEL] = d_signals[0, i] / root_power + d_push, -(1 - leaks[i]) * d_push
            out[INFLOW] = d_nodes[i, 2] * MINOR / math.cosh(nodes[i, 2] / MINOR) / root_power - d_push
            out[ESTIMATE] = d_kept[i] - local[k, i, PREVIOUS_LEVEL] * d_push
        carry_adjoint(ends.T, b / root_power, 1 - leaks, d_sent[k, :delay], d_signals[2])
