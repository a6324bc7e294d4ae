"""The physics: x⁺ = Ax + Bu + w, each node's least-squares estimate, and the adjoint of both.

Numba's cache notices changes to this file only, so everything that a kernel calls is here.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from dmac_gym._arrays import Floats, Ints, Mask

FEATURES = (
    "level",
    "previous_level",
    "inflow",
    "fit",
    "estimate",
    "evidence",
    "lowest",
    "highest",
    "degree",
    "b",
)
LEVEL, PREVIOUS_LEVEL, INFLOW, FIT, ESTIMATE, EVIDENCE, LOWEST, HIGHEST, DEGREE, B = range(len(FEATURES))
TRUE_A = len(FEATURES)  # the adversary's extra column

# A state is (K, STATE_ROWS, N): the first three features, Σx², Σx·(x⁺ − Bu), and the last w.
SUM_XX, SUM_XY, LAST_W = 3, 4, 5
STATE_ROWS = 6

LARGEST = 1e38  # observations are float32

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**options)(function))


@compiled
def observe(state: Floats, candidates: Floats, constants: Floats, out: Floats, start: int, stop: int) -> None:
    """Fill `out`, `(K, N, 10)`. `constants` is its last four columns."""
    for k in range(start, stop):
        for i in range(state.shape[2]):
            sum_xx = state[k, SUM_XX, i]
            estimate = candidates[i, 0]
            fit = state[k, SUM_XY, i] / sum_xx if sum_xx > 0 else estimate
            fit = min(max(fit, 0.0), 1.0)
            for m in range(1, candidates.shape[1]):
                other = candidates[i, m]
                estimate = other if abs(other - fit) < abs(estimate - fit) else estimate
            out[k, i, LEVEL] = state[k, LEVEL, i]
            out[k, i, PREVIOUS_LEVEL] = state[k, PREVIOUS_LEVEL, i]
            out[k, i, INFLOW] = state[k, INFLOW, i]
            out[k, i, FIT] = fit
            out[k, i, ESTIMATE] = estimate
            # log1p to float32 precision, at half its cost.
            out[k, i, EVIDENCE] = math.log(1 + sum_xx) if sum_xx > 1e-8 else sum_xx
            for column in range(4):
                out[k, i, LOWEST + column] = constants[i, column]


@compiled
def step(
    edges: Ints,
    b: float,
    candidates: Floats,
    constants: Floats,
    a: Floats,
    state: Floats,
    u: Floats,
    w: Floats,
    active: Mask,
    following: Floats,
    observation: Floats,
    totals: Floats,
    start: int,
    stop: int,
) -> bool:
    """Write the state after `state` to `following`, with its observation. False if it is out of range.

    `totals` is `(2, K)`: |x|² + |u|², and |w|². Copies that are not active stand still at no cost.
    """
    in_range = True
    for k in range(start, stop):
        cost = energy = size = 0.0
        if active[k]:
            for i in range(state.shape[2]):
                following[k, INFLOW, i] = 0.0
            for e in range(len(edges)):
                flow = u[k, e]
                following[k, INFLOW, edges[e, 0]] -= b * flow
                following[k, INFLOW, edges[e, 1]] += b * flow
                cost += flow * flow
            for i in range(state.shape[2]):
                x, inflow, push = state[k, LEVEL, i], following[k, INFLOW, i], w[k, i]
                uncontrolled = a[k, i] * x + push
                level = uncontrolled + inflow
                following[k, LEVEL, i] = level
                following[k, PREVIOUS_LEVEL, i] = x
                following[k, SUM_XX, i] = state[k, SUM_XX, i] + x * x
                following[k, SUM_XY, i] = state[k, SUM_XY, i] + x * uncontrolled
                following[k, LAST_W, i] = push
                cost += x * x
                energy += push * push
                size += level * level + inflow * inflow
        else:
            for row in range(STATE_ROWS):
                for i in range(state.shape[2]):
                    following[k, row, i] = state[k, row, i]
        totals[0, k], totals[1, k] = cost, energy
        in_range &= size < LARGEST**2 and cost < np.inf  # NaN fails both
    observe(following, candidates, constants, observation, start, stop)
    return in_range


@compiled
def downhill(edges: Ints, b: float, v: Floats, out: Floats) -> None:
    """`out` = −Bᵀv, by rows."""
    for k in range(len(v)):
        for e in range(len(edges)):
            out[k, e] = b * (v[k, edges[e, 0]] - v[k, edges[e, 1]])


@compiled
def outflow(edges: Ints, b: float, u: Floats, out: Floats) -> None:
    """`out` −= Bu, by rows: the transpose of `downhill`."""
    for k in range(len(u)):
        for e in range(len(edges)):
            out[k, edges[e, 0]] += b * u[k, e]
            out[k, edges[e, 1]] -= b * u[k, e]


@compiled
def observe_adjoint(observation: Floats, d_observation: Floats, d_state: Floats) -> None:
    """Add to `d_state` the gradient that reaches a state through its observation.

    The estimate is piecewise constant, so it passes none.
    """
    for k in range(len(observation)):
        for i in range(observation.shape[1]):
            for row in (LEVEL, PREVIOUS_LEVEL, INFLOW):
                d_state[k, row, i] += d_observation[k, i, row]
            if d_observation[k, i, FIT] == 0 and d_observation[k, i, EVIDENCE] == 0:
                continue
            sum_xx, fit = math.expm1(observation[k, i, EVIDENCE]), observation[k, i, FIT]
            d_state[k, SUM_XX, i] += d_observation[k, i, EVIDENCE] / (1 + sum_xx)
            if sum_xx > 0 and 0 < fit < 1:
                d_state[k, SUM_XY, i] += d_observation[k, i, FIT] / sum_xx
                d_state[k, SUM_XX, i] -= d_observation[k, i, FIT] * fit / sum_xx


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
            d_source = d_state[k, LEVEL, source] + d_state[k, INFLOW, source]
            d_target = d_state[k, LEVEL, target] + d_state[k, INFLOW, target]
            d_u[k, e] = 2 * u[k, e] + b * (d_target - d_source)
        for i in range(a.shape[1]):
            level, d_xy = observation[k, i, LEVEL], d_state[k, SUM_XY, i]
            d_w[k, i] = d_state[k, LEVEL, i] + d_xy * level
            d_state[k, LEVEL, i] = (
                2 * level * (1 + d_state[k, SUM_XX, i])
                + a[k, i] * d_w[k, i]
                + d_xy * (a[k, i] * level + w[k, i])
                + d_state[k, PREVIOUS_LEVEL, i]
            )
            d_state[k, PREVIOUS_LEVEL, i] = d_state[k, INFLOW, i] = 0.0
