"""Backpropagation through the step and the estimator of kernels.py. `d_x` is the cost's gradient by `x`."""

import math

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.kernels import (
    ESTIMATE,
    EVIDENCE,
    FIT,
    HIGHEST,
    INFLOW,
    LEVEL,
    LOWEST,
    PREVIOUS_LEVEL,
    SUM_XX,
    SUM_XY,
)


@compiled
def smooth_estimate(observation: Floats, width: Floats, d_observation: Floats) -> None:
    """Pass the estimate's gradient on to the fit, as if the estimate followed the fit smoothly.

    In truth it jumps, and so has no gradient. The jump from the lowest candidate to the highest is spread
    over `width`, `(K,)`, times their gap. It is measured in 1/(1 − â), in which the paper's law is linear.
    """
    for k in range(len(observation)):
        for i in range(observation.shape[1]):
            row = observation[k, i]
            if d_observation[k, i, ESTIMATE] != 0:
                low, high = np.float64(row[LOWEST]), np.float64(row[HIGHEST])
                spread = max(width[k] * (high - low), 1e-9)
                slope = (1 - math.tanh((row[FIT] - (low + high) / 2) / spread) ** 2) / (2 * spread)
                jump = (1 / (1 - high) - 1 / (1 - low)) * (1.0 - row[ESTIMATE]) ** 2
                d_observation[k, i, FIT] += d_observation[k, i, ESTIMATE] * jump * slope


@compiled
def observe_adjoint(observation: Floats, d_observation: Floats, d_state: Floats) -> None:
    """Add to `d_state` the gradient that reaches the plant's state through its observation.

    The estimate is piecewise constant, so it passes none.
    """
    for k in range(len(observation)):
        for i in range(observation.shape[1]):
            for row in (LEVEL, PREVIOUS_LEVEL, INFLOW):
                d_state[row, k, i] += d_observation[k, i, row]
            if d_observation[k, i, FIT] == 0 and d_observation[k, i, EVIDENCE] == 0:
                continue
            sum_xx, fit = math.expm1(np.float64(observation[k, i, EVIDENCE])), observation[k, i, FIT]
            d_state[SUM_XX, k, i] += d_observation[k, i, EVIDENCE] / (1 + sum_xx)
            if sum_xx > 0 and 0 < fit < 1:
                d_state[SUM_XY, k, i] += d_observation[k, i, FIT] / sum_xx
                d_state[SUM_XX, k, i] -= d_observation[k, i, FIT] * fit / sum_xx


@compiled
def step_adjoint(
    edges: Ints,
    b: float,
    a: Floats,
    observation: Floats,
    u: Floats,
    w: Floats,
    d_state: Floats,
    d_u: Floats,
    d_w: Floats,
) -> None:
    """Take `d_state`, the gradient of the later cost, back through one step and add that step's own."""
    for k in range(len(a)):
        for e in range(len(edges)):
            source, target = edges[e, 0], edges[e, 1]
            d_source = d_state[LEVEL, k, source] + d_state[INFLOW, k, source]
            d_target = d_state[LEVEL, k, target] + d_state[INFLOW, k, target]
            d_u[k, e] = 2 * u[k, e] + b * (d_target - d_source)
        for i in range(a.shape[1]):
            level, d_xy = observation[k, i, LEVEL], d_state[SUM_XY, k, i]
            d_w[k, i] = d_state[LEVEL, k, i] + d_xy * level
            d_state[LEVEL, k, i] = (
                2 * level * (1 + d_state[SUM_XX, k, i])
                + a[k, i] * d_w[k, i]
                + d_xy * (a[k, i] * level + w[k, i])
                + d_state[PREVIOUS_LEVEL, k, i]
            )
            d_state[PREVIOUS_LEVEL, k, i] = d_state[INFLOW, k, i] = 0.0
