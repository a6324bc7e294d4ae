"""The physics: x⁺ = Ax + Bu + w, and each node's least-squares estimate of its a.

The adjoints take gradients back through both. In them, `d_x` is the cost's gradient by `x`.
"""

import math
from functools import partial

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import LARGEST
from dmac_gym._support.compiled import compiled
from dmac_gym.theory.operators import pump, rise

# The columns of a node's observation. "Columns" in docs/environments.md defines them.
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

# The plant's state is (rows, K, N). Its first rows are LEVEL, PREVIOUS_LEVEL and INFLOW, as the nodes measure
# them. Then come the estimator's sums, Σx² and Σx·(x⁺ − Bu), and the last w.
SUM_XX, SUM_XY, LAST_W = 3, 4, 5
STATE_ROWS = 6
# If the sensors err, two more rows hold the true levels.
TRUE_LEVEL, TRUE_PREVIOUS_LEVEL = 6, 7

CHUNK = 256  # nodes observed at a time
LOG_2 = math.log(2)
SQRT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


@partial(compiled, inlined=True)
def log1p(value: float) -> float:
    """log(1 + value) for value ≥ 0, to 10 digits. C's own does not vectorise, and slows a step by half."""
    bits = np.float64(1 + value).view(np.int64)
    # 1 + value = 2^exponent · (1 + rest), with |rest| < 0.42. The casts pick instructions that AVX2 has.
    exponent = np.int64(np.uint64(bits - SQRT_HALF_BITS) >> np.uint64(52))
    rest = value if exponent == 0 else np.int64(bits - (exponent << 52)).view(np.float64) - 1
    z = rest / (2 + rest)
    q = z * z
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11)))))
    return float(np.int32(exponent) * LOG_2 + 2 * z * series)


@compiled
def observe(state: Floats, candidates: Floats, constants: Floats, out: Floats, start: int, stop: int) -> None:
    """Fill copies `start` to `stop` of `out`, `(K, N, 10)`, in short loops that vectorise.

    `candidates` is `(M, P)`, and `constants`, `(P, 4)`, holds the last four columns. Both repeat the nodes,
    so P is a multiple of N. That lets one loop run through several copies of a small network.
    """
    nodes, rows = state.reshape(len(state), -1), out.reshape(-1, B + 1)
    work = np.empty((3, CHUNK))  # the fit, the estimate and the evidence
    done, end = start * state.shape[2], stop * state.shape[2]
    while done < end:
        size = min(CHUNK, end - done, len(constants) - done % len(constants))
        # With unsigned indices, Numba need not check each access for a negative one.
        first, first_listed = np.uint64(done), np.uint64(done % len(constants))
        for j in range(size):
            i, default = first + np.uint64(j), candidates[0, first_listed + np.uint64(j)]
            sum_xx = nodes[SUM_XX, i]
            ratio = nodes[SUM_XY, i] / (sum_xx if sum_xx > 0 else 1.0)
            work[0, j] = min(max(ratio if sum_xx > 0 else default, 0.0), 1.0)
            work[1, j], work[2, j] = default, log1p(sum_xx)
        for m in range(1, len(candidates)):
            for j in range(size):
                fit, estimate, other = work[0, j], work[1, j], candidates[m, first_listed + np.uint64(j)]
                work[1, j] = other if abs(other - fit) < abs(estimate - fit) else estimate
        for j in range(size):
            i, n = first + np.uint64(j), first_listed + np.uint64(j)
            measured = nodes[LEVEL, i], nodes[PREVIOUS_LEVEL, i], nodes[INFLOW, i]
            varying = *measured, work[0, j], work[1, j], work[2, j]
            fixed = constants[n, 0], constants[n, 1], constants[n, 2], constants[n, 3]
            for column in range(LOWEST):
                rows[i, column] = varying[column]
            for column in range(4):
                rows[i, LOWEST + column] = fixed[column]
        done += size


@compiled
def step(
    ends: Ints,
    b: float,
    candidates: Floats,
    constants: Floats,
    a: Floats,
    state: Floats,
    u: Floats,
    w: Floats,
    error: Floats | None,
    active: Mask,
    following: Floats,
    observation: Floats,
    totals: Floats,
    start: int,
    stop: int,
) -> bool:
    """Write the state after `state` to `following`, with its observation. False if it is out of range.

    `totals` is `(2, K)`: |x|² + |u|², and |w|². Copies that are not active stand still at no cost.
    `error` is the sensors' error on the new levels. For None, Numba compiles a kernel without its branches.
    """
    # What needs no edge is done first, in short loops through all the copies, which vectorise.
    old, new, pushes = state.reshape(len(state), -1), following.reshape(len(state), -1), w.ravel()
    span = range(np.uint64(start * state.shape[2]), np.uint64(stop * state.shape[2]))
    for i in span:
        new[INFLOW, i] = 0.0
    for i in span:
        new[LAST_W, i] = pushes[i]
    for i in span:
        new[PREVIOUS_LEVEL, i], new[SUM_XX, i] = old[LEVEL, i], old[SUM_XX, i] + old[LEVEL, i] * old[LEVEL, i]
    in_range = True
    for k in range(np.uint64(start), np.uint64(stop)):
        cost = energy = size = 0.0
        if active[k]:
            cost = pump(ends, b, u[k], following[INFLOW, k])
            for i in range(state.shape[2]):
                measured, inflow, push = state[LEVEL, k, i], following[INFLOW, k, i], w[k, i]
                x = measured if error is None else state[TRUE_LEVEL, k, i]
                uncontrolled = a[k, i] * x + push
                if error is not None:
                    following[TRUE_LEVEL, k, i] = uncontrolled + inflow
                    following[TRUE_PREVIOUS_LEVEL, k, i] = x
                    uncontrolled += error[k, i]  # from here on, as it is measured
                level = uncontrolled + inflow
                following[LEVEL, k, i] = level
                following[SUM_XY, k, i] = state[SUM_XY, k, i] + measured * uncontrolled
                cost += x * x
                energy += push * push
                size += level * level + inflow * inflow
        else:
            for row in range(len(state)):
                for i in range(state.shape[2]):
                    following[row, k, i] = state[row, k, i]
        totals[0, k], totals[1, k] = cost, energy
        in_range &= size < LARGEST**2 and cost < np.inf  # NaN fails both
    observe(following, candidates, constants, observation, start, stop)
    return in_range


@compiled
def all_finite(values: Floats) -> bool:
    """`np.isfinite(values).all()`, but several times as quick on a short array."""
    finite = True
    for value in values.flat:
        finite &= math.isfinite(value)
    return finite


@compiled
def scale_rows(actions: Floats, unit: Floats) -> None:
    """`actions *= unit`, in a third of NumPy's time on a small network."""
    for k in range(len(actions)):
        for j in range(actions.shape[1]):
            actions[k, j] *= unit[k, min(j, unit.shape[1] - 1)]


@compiled
def limit_rows(w: Floats, power: float) -> None:
    for row in w:
        peak = total = 0.0
        for value in row:
            peak = max(peak, abs(value))
        unit = max(peak / 1e100, 1.0)  # so that the squares cannot overflow
        for value in row:
            total += (value / unit) ** 2
        row /= unit * math.sqrt(max(total / len(row) / power, 1.0))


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
def step_adjoint(ends: Ints, b: float, taken: tuple[Floats, ...], gradients: tuple[Floats, ...]) -> None:
    """Take `d_state`, the gradient of the later cost, back through one step and add that step's own.

    A measured level is the true one plus a given error, so the row LEVEL holds the gradient by both. `shift`
    is what moves the next measured level besides the leak and the flows: the push and the next error.
    """
    (a, x, observation, u, shift), (d_state, d_u, d_w) = taken, gradients
    for k in range(len(a)):
        d_inflow = d_state[INFLOW, k]
        for i in range(a.shape[1]):
            d_inflow[i] += d_state[LEVEL, k, i]
        for e in range(u.shape[1]):
            d_u[k, e] += 2 * u[k, e] + rise(ends, b, d_inflow, e)
        for i in range(a.shape[1]):
            measured, d_xy = observation[k, i, LEVEL], d_state[SUM_XY, k, i]
            d_w[k, i] = d_state[LEVEL, k, i] + d_xy * measured
            d_state[LEVEL, k, i] = (
                2 * (x[k, i] + measured * d_state[SUM_XX, k, i])
                + a[k, i] * d_w[k, i]
                + d_xy * (a[k, i] * x[k, i] + shift[k, i])
                + d_state[PREVIOUS_LEVEL, k, i]
            )
            d_state[PREVIOUS_LEVEL, k, i] = d_inflow[i] = 0.0
