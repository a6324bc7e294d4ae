"""The pooled shield's arithmetic. `step` and `step_adjoint` take the arguments of those in local_budget.py.

"One budget" in docs/proofs.md defines the debt and the symbols. The other names are as in local_budget.py.
Numba's cache notices changes to this file only, so everything that a kernel calls is here.
"""

import math

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.compiled import compiled
from dmac_gym.shields.local_budget import StepArrays, Terms

# A copy's memory is (BUDGETS + M, N): the last step's x and Bu, then per candidate γ²z + V(x₀) − J, by node.
# Only the sum over the nodes matters, so the edges' part of that is stored at node 0.
LEVEL, INFLOW, BUDGETS = range(3)
# The rows of `work`, by node: v, Bu⁰ and f = Bδ.
POTENTIAL, BASE, SHIFT = range(3)


@compiled
def _gather(terms: Terms, x: Floats, proposal: Floats, work: Floats) -> tuple[float, float, float]:
    """Fill `work`. Returns |u⁰|², u⁰·δ and |δ|²."""
    source, target, b, theta = terms.ends[0], terms.ends[1], terms.b, terms.theta
    v, base, shift = work[POTENTIAL], work[BASE], work[SHIFT]
    for i in range(len(x)):
        v[i], base[i], shift[i] = theta[i] * x[i], 0.0, 0.0
    safe_square = along = square = 0.0
    for e in range(len(proposal)):
        s, t = source[e], target[e]
        safe = b * (v[s] - v[t])
        delta = proposal[e] - safe
        base[s], shift[s] = base[s] - b * safe, shift[s] - b * delta
        base[t], shift[t] = base[t] + b * safe, shift[t] + b * delta
        safe_square, along, square = safe_square + safe * safe, along + safe * delta, square + delta * delta
    return safe_square, along, square


@compiled
def _assumed_a(terms: Terms, last: Floats, x: Floats) -> Floats:
    """`(M, N)`: the a by which each budget infers w. Where λ = 1, the least w is used, to cover drift."""
    if terms.multiplier != 1:
        return terms.candidates
    assumed, before, inflow = terms.candidates.copy(), last[LEVEL], last[INFLOW]
    best = assumed[0]
    for other in assumed[1:]:
        for i in range(len(x)):
            uncontrolled = x[i] - inflow[i]
            nearer = abs(uncontrolled - other[i] * before[i]) < abs(uncontrolled - best[i] * before[i])
            best[i] = other[i] if nearer else best[i]
    for other in assumed[1:]:
        for i in range(len(x)):
            other[i] = best[i]
    return assumed


@compiled
def _update_budgets(
    terms: Terms, last: Floats, continues: bool, rounding: float, safe_square: float, memory: Floats
) -> None:
    """Credit γ²w² for the last step's w, as inferred from the new levels, allowing for their `rounding`."""
    x, before, inflow, gamma = memory[LEVEL], last[LEVEL], last[INFLOW], terms.gamma
    if not continues:
        for j in range(len(terms.candidates)):
            for i in range(len(x)):
                memory[BUDGETS + j, i] = terms.stored[j, i] * x[i] * x[i]
            memory[BUDGETS + j, 0] += terms.multiplier / 2 * safe_square
        return
    for j, a in enumerate(_assumed_a(terms, last, x)):
        old, budget = last[BUDGETS + j], memory[BUDGETS + j]
        for i in range(len(x)):
            w = x[i] - a[i] * before[i] - inflow[i]
            sure = max(abs(w) - rounding * (abs(x[i]) + abs(before[i])), 0.0)
            budget[i] = old[i] + (gamma * sure) ** 2


@compiled
def _worst(lines: Floats, i: int, alpha: float) -> int:
    """The candidate that gives node `i` the highest debt at this α."""
    worst, highest = 0, -np.inf
    for j in range(lines.shape[1]):
        debt = lines[0, j, i] + alpha * lines[1, j, i]
        worst, highest = j if debt > highest else worst, max(debt, highest)
    return worst


@compiled
def _find_share(
    terms: Terms, last: Floats, continues: bool, proposal: Floats, memory: Floats, work: Floats, lines: Floats
) -> tuple[float, float]:
    """The largest α whose debt is not positive, and the debt's slope there.

    `lines` gets the terms of each candidate's debt that are constant and linear in α, as `(2, M, N)`.
    """
    x, base, shift, R, C, lag = memory[LEVEL], work[BASE], work[SHIFT], terms.R, terms.C, terms.lag
    safe_square, along, bend = _gather(terms, x, proposal, work)
    _update_budgets(terms, last, continues, float(np.finfo(proposal.dtype).eps), safe_square, memory)
    for j, a in enumerate(terms.candidates):
        stored, budget, constant, linear = terms.stored[j], memory[BUDGETS + j], lines[0, j], lines[1, j]
        for i in range(len(x)):
            constant[i] = stored[i] * x[i] * x[i] - budget[i]
            linear[i] = 2 * R[i] * ((a[i] + lag) * x[i] + base[i]) * shift[i]
    alpha, most = 1.0, terms.most
    for i in range(len(x)):
        bend, alpha = bend + C[i] * shift[i] * shift[i], min(alpha, most[i])
    # The debt is the highest of many parabolas in α, one per choice of candidates. The root of the one that
    # is highest at α is never below the debt's own root, so moving there repeatedly ends on it, and soon.
    while True:
        debt, slope = terms.multiplier / 2 * safe_square, 2 * along
        for i in range(len(x)):
            j = _worst(lines, i, alpha)
            debt, slope = debt + lines[0, j, i], slope + lines[1, j, i]
        debt *= continues  # at an episode's start the terms cancel, so drop their rounding error
        root = _root(debt, slope, bend)
        if debt + alpha * (slope + alpha * bend) <= 0 or not root < alpha:
            return alpha, slope + 2 * alpha * bend
        alpha = root


@compiled
def _root(debt: float, slope: float, bend: float) -> float:
    """The higher root of debt + slope·α + bend·α², or 0 if rounding has left a debt."""
    if debt > 0 or (debt == 0 and slope >= 0):
        return 0.0
    spread = math.sqrt(slope * slope - 4 * bend * debt)
    return -2 * debt / (slope + spread) if slope >= 0 else (spread - slope) / (2 * bend)


@compiled
def step(terms: Terms, arrays: StepArrays, flows: Floats, report: Floats) -> None:
    last, continues, proposals, memory = arrays
    source, target, b = terms.ends[0], terms.ends[1], terms.b
    work, lines = np.empty((SHIFT + 1, memory.shape[2])), np.empty((2, *terms.candidates.shape))
    v = work[POTENTIAL]
    for k in range(len(memory)):
        proposal, u, x, inflow = proposals[k], flows[k], memory[k, LEVEL], memory[k, INFLOW]
        alpha, _ = _find_share(terms, last[k], continues[k], proposal, memory[k], work, lines)
        inflow[:], cost, changed, distance = 0, 0.0, 0, 0.0
        for e in range(len(u)):
            s, t, wanted = source[e], target[e], np.float64(proposal[e])
            u[e] = alpha * wanted + (1 - alpha) * b * (v[s] - v[t])
            flow = np.float64(u[e])  # the budget must count the flow that acts, which is rounded
            inflow[s] -= b * flow
            inflow[t] += b * flow
            cost += flow * flow
            changed += 1 if abs(flow - wanted) > 1e-6 * abs(wanted) else 0
            distance += (flow - wanted) ** 2
        for budget in memory[k, BUDGETS:]:
            budget[0] -= cost
            for i in range(len(x)):
                budget[i] -= x[i] * x[i]
        report[0, k], report[1, k] = changed / len(u), math.sqrt(distance)


@compiled
def step_adjoint(terms: Terms, arrays: StepArrays, d_flows: Floats, d_memory: Floats, d_last: Floats) -> None:
    last, continues, proposals, memory = arrays
    source, target, b, theta, lam = terms.ends[0], terms.ends[1], terms.b, terms.theta, terms.multiplier
    work, lines = np.empty((SHIFT + 1, memory.shape[2])), np.empty((2, *terms.candidates.shape))
    v = work[POTENTIAL]
    for k in range(len(memory)):
        proposal, d_u, d_x, d_inflow = proposals[k], d_flows[k], d_memory[k, LEVEL], d_memory[k, INFLOW]
        alpha, slope = _find_share(terms, last[k], continues[k], proposal, memory[k], work, lines)
        d_cost, d_alpha = -d_memory[k, BUDGETS:, 0].sum(), 0.0
        for e in range(len(d_u)):
            s, t = source[e], target[e]
            safe = b * (v[s] - v[t])
            flow = alpha * proposal[e] + (1 - alpha) * safe
            d_u[e] += b * (d_inflow[t] - d_inflow[s]) + 2 * d_cost * flow
            d_alpha += d_u[e] * (proposal[e] - safe)
        # An α strictly between 0 and 1 is a root of the debt, so it moves to keep the debt at 0.
        d_debt = -d_alpha / slope if 0 < alpha < 1 and slope > 0 else 0.0
        d_work = _nodes_adjoint(terms, memory[k], work, lines, alpha, d_debt, d_memory[k])
        _budgets_adjoint(terms, last[k], continues[k], memory[k, LEVEL], d_memory[k], d_last[k])
        d_start = 0.0 if continues[k] else d_memory[k, BUDGETS:, 0].sum()
        for e in range(len(d_u)):
            s, t = source[e], target[e]
            safe, by_shift = b * (v[s] - v[t]), b * (d_work[SHIFT, t] - d_work[SHIFT, s])
            d_flow = d_u[e] + by_shift + 2 * d_debt * (alpha * proposal[e] + (1 - alpha) * safe)
            d_safe = (1 - alpha) * d_flow - by_shift + b * (d_work[BASE, t] - d_work[BASE, s])
            d_safe += ((lam - 2) * d_debt + lam * d_start) * safe
            d_u[e] = alpha * d_flow
            d_x[s] += b * theta[s] * d_safe
            d_x[t] -= b * theta[t] * d_safe


@compiled
def _nodes_adjoint(
    terms: Terms, memory: Floats, work: Floats, lines: Floats, alpha: float, d_debt: float, d_memory: Floats
) -> Floats:
    """Take gradients from the costs and debts back to the levels and budgets. Returns those by Bu⁰, αf."""
    d_work = np.empty_like(work)
    for i in range(work.shape[1]):
        x, f, R, j = memory[LEVEL, i], alpha * work[SHIFT, i], terms.R[i], _worst(lines, i, alpha)
        decay = terms.candidates[j, i] + terms.lag
        for row in range(BUDGETS, len(memory)):
            d_memory[LEVEL, i] -= 2 * x * d_memory[row, i]
        d_memory[LEVEL, i] += 2 * d_debt * (terms.stored[j, i] * x + R * f * decay)
        d_memory[BUDGETS + j, i] -= d_debt
        d_work[BASE, i] = 2 * d_debt * R * f
        d_work[SHIFT, i] = 2 * d_debt * (R * (decay * x + work[BASE, i]) + terms.C[i] * f)
    return d_work


@compiled
def _budgets_adjoint(
    terms: Terms, last: Floats, continues: bool, x: Floats, d_memory: Floats, d_last: Floats
) -> None:
    for j, a in enumerate(_assumed_a(terms, last, x) if continues else terms.candidates):
        for i in range(len(x)):
            d_budget = d_memory[BUDGETS + j, i]
            if not continues:
                d_memory[LEVEL, i] += 2 * terms.stored[j, i] * x[i] * d_budget
                continue
            d_w = 2 * terms.gamma**2 * (x[i] - a[i] * last[LEVEL, i] - last[INFLOW, i]) * d_budget
            d_memory[LEVEL, i] += d_w
            d_last[LEVEL, i] -= a[i] * d_w
            d_last[INFLOW, i] -= d_w
            d_last[BUDGETS + j, i] = d_budget
