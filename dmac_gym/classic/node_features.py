"""The inputs and outputs of a shared policy, which runs the same small neural network at every node.

The features are smooth, and blind to the scale and the sign of the levels. Saved policies depend on
their exact form: a change needs a new policy format.
"""

import math
from functools import partial

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.kernels import (
    CHUNK,
    EVIDENCE,
    FIT,
    HIGHEST,
    INFLOW,
    LEVEL,
    LOWEST,
    PREVIOUS_LEVEL,
    B,
    log1p,
)

N_FEATURES = 13


@partial(compiled, inlined=True)
def leak(row: Floats) -> float:
    """1 − a, where a is the node's fit, clipped to the range of its candidates."""
    return float(max(1.0 - min(max(row[FIT], row[LOWEST]), row[HIGHEST]), 1e-7))


@partial(compiled, inlined=True)
def expm1(value: float) -> float:
    """exp(value) − 1 for value from 0 to 100, to 8 digits. C's own does not vectorise, and is far slower."""
    x = value / 1024
    rest = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
    for _ in range(10):  # each pass doubles x
        rest *= rest + 2
    return rest


@partial(compiled, fused=True)
def node_features(rows: Floats, out: Floats) -> None:
    """Fill `out`, `(N_FEATURES, n)`, from `(n, columns)` rows of an observation, in loops that vectorise."""
    columns = np.empty((B + 1, CHUNK))
    x, previous, inflow, fit, length, evidence, lowest, highest, degree, b = columns
    for first in range(0, len(rows), CHUNK):
        size, at = min(CHUNK, len(rows) - first), np.uint64(first)
        for j in range(size):
            for column in range(B + 1):
                columns[column, j] = rows[at + np.uint64(j), column]
        for j in range(size):
            length[j] = math.sqrt(x[j] ** 2 + previous[j] ** 2 + 4 * inflow[j] ** 2) + 1e-60
        for j in range(size):
            i, twice = at + np.uint64(j), 2 / length[j] ** 2
            out[0, i] = twice * x[j] ** 2 - 1
            out[1, i] = twice * previous[j] ** 2 - 1
            out[2, i] = twice * x[j] * previous[j]
            out[3, i] = twice * x[j] * 2 * inflow[j]
            out[4, i] = twice * previous[j] * 2 * inflow[j]
        for j in range(size):
            # The size of the present signals beside that of all past levels says how far to trust the fit.
            past = expm1(min(evidence[j], 699.0))
            out[5, at + np.uint64(j)] = 2 * length[j] / math.sqrt(length[j] ** 2 + past) - 1
        for j in range(size):
            i = at + np.uint64(j)
            out[7, i] = 0.5 * log1p(1 / max(1.0 - min(max(fit[j], lowest[j]), highest[j]), 1e-7) - 1) - 1
            out[10, i] = 0.5 * log1p(1 / max(1.0 - highest[j], 1e-7) - 1) - 1
        for j in range(size):
            i = at + np.uint64(j)
            out[6, i], out[8, i], out[9, i] = 2 * fit[j] - 1, 2 * lowest[j] - 1, 2 * highest[j] - 1
        for j in range(size):
            i = at + np.uint64(j)
            out[11, i], out[12, i] = 2 * math.sqrt(8 * degree[j]) * b[j] - 1, 10 * b[j] - 1


@compiled
def potential(rows: Floats, outputs: Floats, out: Floats) -> None:
    """Each node's potential v, for the flows u = −Bᵀv. Outputs of 0 give the law of `hinf` for the fit.

    The three outputs set the weights of the level, the previous level and the inflow in v·(1 − a).
    """
    for i in range(len(rows)):
        row = rows[i]
        mixed = (1 + outputs[i, 0]) * row[LEVEL] + 0.5 * outputs[i, 1] * row[PREVIOUS_LEVEL]
        out[i] = (mixed + outputs[i, 2] * row[INFLOW]) / leak(row)


@compiled
def potential_adjoint(rows: Floats, outputs: Floats, d_v: Floats, d_rows: Floats, d_outputs: Floats) -> None:
    for i in range(len(rows)):
        row = rows[i]
        d_mixed, mixed = d_v[i] / leak(row), 0.0
        for column, offset, scale in ((LEVEL, 1.0, 1.0), (PREVIOUS_LEVEL, 0.0, 0.5), (INFLOW, 0.0, 1.0)):
            gain = offset + scale * outputs[i, column]
            mixed += gain * row[column]
            d_rows[i, column] = d_mixed * gain
            d_outputs[i, column] = d_mixed * scale * row[column]
        if row[LOWEST] < row[FIT] < row[HIGHEST]:
            d_rows[i, FIT] = d_mixed * mixed / leak(row)


@compiled
def node_features_adjoint(rows: Floats, d: Floats, d_rows: Floats) -> None:
    """Add to `d_rows` what the features' gradient `d` contributes to the columns that are not constant."""
    for i in range(len(rows)):
        row = rows[i]
        d_rows[i, FIT] += 2 * d[i, 6]
        if row[LOWEST] < row[FIT] < row[HIGHEST]:
            d_rows[i, FIT] += 0.5 * d[i, 7] / leak(row)
        x, previous, inflow = np.float64(row[LEVEL]), np.float64(row[PREVIOUS_LEVEL]), 2.0 * row[INFLOW]
        length = math.sqrt(x * x + previous * previous + inflow * inflow) + 1e-60
        if length < 1e-15:  # at rest the features have no gradient, and near it float32 cannot hold one
            continue
        x, previous, inflow = x / length, previous / length, inflow / length
        d_x = 4 * x * d[i, 0] + 2 * previous * d[i, 2] + 2 * inflow * d[i, 3]
        d_previous = 4 * previous * d[i, 1] + 2 * x * d[i, 2] + 2 * inflow * d[i, 4]
        d_inflow = 2 * x * d[i, 3] + 2 * previous * d[i, 4]
        past = math.expm1(np.float64(row[EVIDENCE]))
        d_trust = d[i, 5] / (length * length + past) ** 1.5
        radial = 2 * d_trust * past - (x * d_x + previous * d_previous + inflow * d_inflow) / length
        d_rows[i, LEVEL] += d_x / length + radial * x
        d_rows[i, PREVIOUS_LEVEL] += d_previous / length + radial * previous
        d_rows[i, INFLOW] += 2 * (d_inflow / length + radial * inflow)
        d_rows[i, EVIDENCE] -= d_trust * length * (1 + past)
