"""What a shared policy's network sees of one node.

The features are smooth, and blind to the scale and the sign of the state. Saved policies depend on
their exact form: a change needs a new policy format.
"""

import math

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym._compiled import compiled
from dmac_gym.dynamics.kernels import (
    DEGREE,
    EVIDENCE,
    FIT,
    HIGHEST,
    INFLOW,
    LEVEL,
    LOWEST,
    PREVIOUS_LEVEL,
    B,
)

N_FEATURES = 13


@compiled
def signals(row: Floats) -> tuple[float, float, float, float]:
    """The level, the previous level and twice the inflow, scaled to unit length; and that length."""
    x, previous, inflow = np.float64(row[LEVEL]), np.float64(row[PREVIOUS_LEVEL]), 2.0 * row[INFLOW]
    length = math.sqrt(x * x + previous * previous + inflow * inflow) + 1e-60
    return float(x / length), float(previous / length), float(inflow / length), length


@compiled
def leak(row: Floats) -> float:
    """1 − a, by the fit kept between the node's lowest and highest candidates."""
    return float(max(1.0 - min(max(row[FIT], row[LOWEST]), row[HIGHEST]), 1e-7))


@compiled
def node_features(rows: Floats, out: Floats) -> None:
    """Fill `out`, `(n, N_FEATURES)`, from `(n, columns)` rows of an observation."""
    for i in range(len(rows)):
        row = rows[i]
        x, previous, inflow, length = signals(row)
        out[i, 0] = 2 * x * x - 1
        out[i, 1] = 2 * previous * previous - 1
        out[i, 2] = 2 * x * previous
        out[i, 3] = 2 * x * inflow
        out[i, 4] = 2 * previous * inflow
        # The present against the whole past: it says how far the fit can be trusted.
        out[i, 5] = 2 * length / math.sqrt(length * length + math.expm1(row[EVIDENCE])) - 1
        out[i, 6] = 2 * row[FIT] - 1
        out[i, 7] = -0.5 * math.log(leak(row)) - 1
        out[i, 8] = 2 * row[LOWEST] - 1
        out[i, 9] = 2 * row[HIGHEST] - 1
        out[i, 10] = -0.5 * math.log(max(1.0 - row[HIGHEST], 1e-7)) - 1
        out[i, 11] = 2 * math.sqrt(8 * row[DEGREE]) * row[B] - 1
        out[i, 12] = 10 * row[B] - 1


@compiled
def potential(rows: Floats, outputs: Floats, out: Floats) -> None:
    """v = (gains · the three signals)/(1 − a). Outputs of 0 give the H∞ law of the fitted model."""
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
    """Add to `d_rows` the gradient that `d`, the features', sends to the columns that move."""
    for i in range(len(rows)):
        row = rows[i]
        d_rows[i, FIT] += 2 * d[i, 6]
        if row[LOWEST] < row[FIT] < row[HIGHEST]:
            d_rows[i, FIT] += 0.5 * d[i, 7] / leak(row)
        x, previous, inflow, length = signals(row)
        if length < 1e-15:  # at rest the features have no gradient, and near it float32 cannot hold one
            continue
        d_x = 4 * x * d[i, 0] + 2 * previous * d[i, 2] + 2 * inflow * d[i, 3]
        d_previous = 4 * previous * d[i, 1] + 2 * x * d[i, 2] + 2 * inflow * d[i, 4]
        d_inflow = 2 * x * d[i, 3] + 2 * previous * d[i, 4]
        past = math.expm1(row[EVIDENCE])
        d_trust = d[i, 5] / (length * length + past) ** 1.5
        radial = 2 * d_trust * past - (x * d_x + previous * d_previous + inflow * d_inflow) / length
        d_rows[i, LEVEL] += d_x / length + radial * x
        d_rows[i, PREVIOUS_LEVEL] += d_previous / length + radial * previous
        d_rows[i, INFLOW] += 2 * (d_inflow / length + radial * inflow)
        d_rows[i, EVIDENCE] -= d_trust * length * (1 + past)
