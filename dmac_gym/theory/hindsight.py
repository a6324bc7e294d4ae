"""The least cost of an episode, for a controller that knows the plant and every disturbance in advance."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import finite_number, notify, require_finite, whole_number
from dmac_gym._support.compiled import compiled
from dmac_gym.networks import Network, NetworkSource, load_network
from dmac_gym.networks.network import per_node
from dmac_gym.theory.operators import ends_of, pump, rise

TOLERANCE = 1e-6  # on the gap between a plan's cost and the bound below it, relative to the cost
MAX_PASSES = 20_000
_FAR = 1e4  # the solver starts from zero instead of from flows above this many times the largest push
_ROUNDING = 1e-11  # the bound is lowered by this share, or rounding could put an optimal controller below it


class _Problem(NamedTuple):
    ends: Ints  # (2, E)
    b: float
    a: Floats  # one row, or one for each step
    w: Floats  # (T, N); the solver overwrites it
    delay: int
    limit: float


def hindsight_cost(
    network: NetworkSource, a: ArrayLike, w: ArrayLike, *, delay: int = 0, flow_limit: float | None = None
) -> float:
    """The least Σ|x|² + |u|² over the steps 0 … T − 1 from rest, knowing `a` and all of `w`.

    The result is a bound from below, within a millionth of the optimum, so no controller costs less on
    that episode. Time and memory are linear in (nodes + edges) × steps.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        a: the share that each node keeps, `(N,)`, or `(T, N)` under drift, with row t for step t.
        w: the disturbance, `(T, N)`. Here and in `a`, pandas labels are matched to the nodes' labels.
        delay: no flow acts in this many first steps.
        flow_limit: every flow stays within ± this.

    >>> pair = Network([[0, 1]], [[0.9], [0.9]])
    >>> w = [[1, -1]] * 50
    >>> round(hindsight_cost(pair, [0.9, 0.9], w)), round(hindsight_cost(pair, [0.9, 0.9], w, flow_limit=1))
    (2800, 5778)
    """
    network = load_network(network)
    a, w, n = per_node(network, "a", a), per_node(network, "w", w), network.n_nodes
    if w.ndim != 2 or w.shape[1] != n:
        raise ValueError(f"w has shape {w.shape}; give one row per step and one column per node, (T, {n})")
    if a.shape not in ((n,), w.shape):
        raise ValueError(f"a has shape {a.shape}; give ({n},), or {w.shape} for a model that drifts")
    require_finite("w", w)
    if not (inside := (a >= 0) & (a <= 1)).all():
        raise ValueError(f"a holds {a[~inside][0]}; every value must be between 0 and 1")
    delay = min(whole_number("delay", delay, 0), len(w))
    limit = math.inf if flow_limit is None else finite_number("flow_limit", flow_limit, zero=True)
    return plan_in_units(network, np.atleast_2d(a), w, delay, limit, TOLERANCE)[0]


def best_plan(
    network: Network, a: Floats, w: Floats, delay: int, limit: float, tolerance: float
) -> tuple[float, Floats, Floats]:
    """A lower bound on the least cost, a plan that costs nearly that, and the plan's levels.

    A plan is `(2, T, E)`: the flows, then their prices. A flow's price is half the slope of Σ|x|² by it.
    """
    bound, plan, levels, unit = plan_in_units(network, a, w, delay, limit, tolerance)
    plan *= unit
    levels *= unit
    return bound, plan, levels


def plan_in_units(
    network: Network, a: Floats, w: Floats, delay: int, limit: float, tolerance: float
) -> tuple[float, Floats, Floats, float]:
    """As `best_plan`, but the plan and levels are still to be multiplied by the unit that is returned."""
    problem = _Problem(ends_of(network), network.b, a, w.copy(), delay, float(limit))
    plans, levels = np.zeros((2, 2, len(w), network.n_edges)), np.zeros(w.shape)
    bound, doubt, plan, unit = _solve(problem, tolerance, MAX_PASSES, plans, levels)
    if doubt:
        notify(f"the hindsight cost has not converged, and may be {doubt:.2%} too low")
    return bound, plan, levels, unit


@compiled
def improve_plans(
    ends: Ints,
    b: float,
    a: Floats,
    w: Floats,
    steps: Ints,
    limit: float,
    tolerance: float,
    passes: int,
    flows: Floats,
) -> None:
    """Improve `flows`, `(K, T − 1, E)`, in place, for episodes from rest that last `steps[k]` steps.

    `a` is `(K, N)`. `w` is `(K, T, N)`, and is overwritten.
    """
    plans, levels = np.zeros((2, 2, w.shape[1], flows.shape[2])), np.zeros(w.shape[1:])
    delay: Any = np.int64(0)  # a literal 0 would have the solver compiled a second time
    for k in range(len(w)):
        rows = max(steps[k] - 1, 0)
        for t in range(rows):
            for e in range(flows.shape[2]):
                plans[0, 0, t, e], plans[0, 1, t, e] = flows[k, t, e], 0.0
        problem = _Problem(ends, b, a[k : k + 1], w[k, : rows + 1], delay, limit)
        _, _, plan, unit = _solve(problem, tolerance, passes, plans, levels)
        for t in range(flows.shape[1]):
            for e in range(flows.shape[2]):
                flows[k, t, e] = plan[0, t, e] * unit if t < rows else 0.0


@compiled
def _solve(
    problem: _Problem, tolerance: float, passes: int, plans: Floats, x: Floats
) -> tuple[float, float, Floats, float]:
    """Projected gradient descent from the flows `plans[0, 0]`, with the step lengths of Barzilai and Borwein.

    Returns the lower bound, the share by which it may be too low (0 unless the passes ran out), the plan,
    and the unit that the plan and its levels `x` are measured in.
    """
    # The last push comes too late to affect the cost. The unit is the largest of the other pushes.
    plan, trial, w, rows = plans[0], plans[1], problem.w, len(problem.w) - 1
    unit = _peak(w, rows)
    _rescale(plan[0], rows, 1.0 if _peak(plan[0], rows) <= _FAR * unit else 0.0, unit or 1.0)
    unit = unit or 1.0
    _rescale(w, rows, 1.0, unit)

    recent, accepted = np.zeros((10, 1)), 0  # the costs of the last ten accepted steps
    step, bound, doubt, least = 0.0, 0.0, 0.0, np.inf
    for done in range(passes + 1):
        step = step if done < passes else 0.0
        cost, gap, moved, curved = _descend(problem, unit, step, plan, trial, x)
        bound, least = max(bound, cost - gap), min(least, cost)
        if cost - bound <= tolerance * cost:
            break
        if done == passes:
            doubt = 1 - bound / least
        # The method is fast because the cost may rise for a while. But it must stay below its recent peak.
        elif accepted and cost > _peak(recent, len(recent)) - 1e-4 * moved / step:
            step = min(step / 2, moved / curved)
        else:
            recent[accepted % len(recent), 0], accepted = cost, accepted + 1
            plan, trial = trial, plan
            step = moved / curved if curved > 0 else 0.25
    return bound * (1 - _ROUNDING) * unit * unit, doubt, trial, unit


@compiled
def _peak(values: Floats, rows: int) -> float:
    peak = 0.0
    for t in range(rows):
        for i in range(values.shape[1]):
            peak = max(peak, abs(values[t, i]))
    return peak


@compiled
def _rescale(values: Floats, rows: int, times: float, over: float) -> None:
    for t in range(rows):
        for i in range(values.shape[1]):
            values[t, i] = values[t, i] * times / over


@compiled
def _descend(
    problem: _Problem, unit: float, step: float, plan: Floats, trial: Floats, x: Floats
) -> tuple[float, float, float, float]:
    """Fill `trial` with one gradient step from `plan`: forward in time for the levels, back for the prices.

    Σ|x|² is convex, so it lies above its tangent, whose slope is twice the prices g. So no plan undercuts
    this one by more than the gap, Σ(u² + 2gu) − min Σ(v² + 2gv) over allowed flows v.

    Returns the cost, the gap, and the squared length of the move, plain and weighted by half the Hessian.
    """
    ends, b, a, w, delay, _ = problem
    (steps, nodes), limit = w.shape, problem.limit / unit
    for t in range(steps - 1):
        now, after, kept, push = x[t], x[t + 1], a[t % len(a)], w[t]
        for i in range(nodes):
            after[i] = kept[i] * now[i] + push[i]
        if t >= delay:
            old, old_price, u = plan[0, t], plan[1, t], trial[0, t]
            for e in range(len(u)):
                u[e] = min(max(old[e] - step * (old[e] + old_price[e]), -limit), limit)
            pump(ends, b, u, after)

    cost = gap = moved = curved = 0.0
    costate = np.zeros(nodes)
    for t in range(steps - 2, -1, -1):
        after, kept, stage = x[t + 1], a[(t + 1) % len(a)], 0.0
        for i in range(nodes):
            costate[i] = after[i] + kept[i] * costate[i]
            stage += after[i] ** 2
        if t >= delay:
            old, old_price, u, price = plan[0, t], plan[1, t], trial[0, t], trial[1, t]
            for e in range(len(u)):
                flow, g = u[e], rise(ends, b, costate, e)
                best, move = min(max(-g, -limit), limit), flow - old[e]
                stage += flow * flow
                gap += (flow - best) * (flow + best + 2 * g)
                moved += move * move
                curved += move * (move + g - old_price[e])
                price[e] = g
        cost += stage
    return cost, gap, moved, curved
