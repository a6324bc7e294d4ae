"""The local shield's arithmetic, compiled: one step, and its adjoint, which takes gradients back through it.

"The shields" in docs/proofs.md defines the budget, the risk and the symbols. On an edge, `safe` is the flow
u⁰ of `robust`, and `wanted` is the proposal. `d_x` is a gradient by `x`.
Numba's cache notices changes to this file only, so everything that a kernel calls is here.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import LARGEST
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.kernels import EVIDENCE, PREVIOUS_LEVEL

# A copy's memory is (BUDGETS + M, N): the last step's x, Bu and f, then one budget per candidate.
LEVEL, INFLOW, SHIFT, BUDGETS = range(4)
# The rows of `work`, by node: Bu⁰, f⁻, f⁺, half of the extra cost of the proposal on its edges, v and α.
BASE, LOW, HIGH, EXTRA, POTENTIAL, ALLOWED = range(6)
# A batch's step: the last memory, the copies that continue from it, the proposals, and the new memory.
StepArrays: TypeAlias = tuple[Floats, Mask, Floats, Floats]


class Terms(NamedTuple):
    """What stays the same at every step. The vectors are per node."""

    ends: Ints  # (2, E)
    b: float
    gamma: float
    multiplier: float  # λ
    lag: float  # κ
    candidates: Floats  # (M, N)
    stored: Floats  # (M, N): the factor of x_i² in the storage V, leaving out V's term in |u⁰|²
    theta: Floats  # 1/(1 − ā)
    P: Floats
    R: Floats
    C: Floats
    most: Floats  # the highest α: 1, or 0 at the pole of R


@compiled
def admit(given: Floats, proposals: Floats) -> bool:
    """Copy flat `given` to `proposals`, limited so that no risk overflows. False if one is not finite."""
    finite = True
    for e in range(len(given)):
        finite &= math.isfinite(given[e])
        proposals[e] = min(max(given[e], -LARGEST), LARGEST)
    return finite


@compiled
def follows(last: Floats, observations: Floats, starts: Mask) -> Mask:
    """Per copy, whether its local observation can come right after the memory `last`."""
    agree = np.empty(len(last), np.bool_)
    for k in range(len(last)):
        # With no evidence, the episode has been at rest until now, so only an empty memory can be its own.
        same = observations[k, :, EVIDENCE].any() or not last[k].any()
        for i in range(last.shape[2]):
            same &= last[k, LEVEL, i] == observations[k, i, PREVIOUS_LEVEL]
        agree[k] = same and not starts[k % len(starts)]
    return agree


@compiled
def _update_budgets(terms: Terms, last: Floats, continues: bool, rounding: float, memory: Floats) -> None:
    """Credit each candidate's budget for the w that it infers from the new levels, less `rounding`."""
    if not continues:
        memory[BUDGETS:] = 0
        return
    x, before, inflow, shift = memory[LEVEL], last[LEVEL], last[INFLOW], last[SHIFT]
    P, lag, gamma, inverse = terms.P, terms.lag, terms.gamma, 1 / terms.gamma
    for j in range(len(terms.candidates)):
        a, old, budget = terms.candidates[j], last[BUDGETS + j], memory[BUDGETS + j]
        for i in range(len(x)):
            m = P[i] * (x[i] + lag * before[i])
            slack = gamma * (x[i] - a[i] * before[i] - inflow[i]) - inverse * m
            sure = max(abs(slack) - gamma * rounding * (abs(x[i]) + abs(before[i])), 0.0)
            budget[i] = old[i] + sure * sure - 2 * m * shift[i]


@compiled
def _risk(R: float, C: float, y: float, f: float) -> float:
    return f * (2 * R * y + C * f)


@compiled
def _find_shares(terms: Terms, memory: Floats, proposal: Floats, work: Floats) -> None:
    """Fill `work`. Its last row is the share α of the proposed change that each node can afford."""
    x, source, target, b, theta = memory[LEVEL], terms.ends[0], terms.ends[1], terms.b, terms.theta
    base, low, high, extra = work[BASE], work[LOW], work[HIGH], work[EXTRA]
    v, allowed, R, C, lag, most = work[POTENTIAL], work[ALLOWED], terms.R, terms.C, terms.lag, terms.most
    work[:POTENTIAL] = 0
    for i in range(len(x)):
        v[i], allowed[i] = theta[i] * x[i], most[i]
    for e in range(len(proposal)):
        s, t, wanted = source[e], target[e], np.float64(proposal[e])
        safe = b * (v[s] - v[t])
        moved, extra_cost = b * (wanted - safe), max(wanted * wanted - safe * safe, 0.0) / 2
        forth, back = max(moved, 0.0), min(moved, 0.0)
        base[s], base[t] = base[s] - b * safe, base[t] + b * safe
        low[s], low[t] = low[s] - forth, low[t] + back
        high[s], high[t] = high[s] - back, high[t] + forth
        extra[s], extra[t] = extra[s] + extra_cost, extra[t] + extra_cost
    for j in range(len(terms.candidates)):
        a, budget = terms.candidates[j], memory[BUDGETS + j]
        for i in range(len(x)):
            y = (a[i] + lag) * x[i] + base[i]
            rho = max(_risk(R[i], C[i], y, low[i]), _risk(R[i], C[i], y, high[i]), 0.0) + extra[i]
            # Rounding can leave a budget just below 0. That must not make α negative.
            allowed[i] = min(allowed[i], max(budget[i], 0.0) / rho if rho > 0 else 1.0)


@compiled
def step(terms: Terms, arrays: StepArrays, flows: Floats, report: Floats) -> None:
    """Fill `flows`, `report` (see `Shielding`) and the new memory, whose levels the caller has set."""
    last, continues, proposals, memory = arrays
    source, target, b = terms.ends[0], terms.ends[1], terms.b
    work = np.empty((ALLOWED + 1, memory.shape[2]))
    base, extra, v, allowed = work[BASE], work[EXTRA], work[POTENTIAL], work[ALLOWED]
    for k in range(len(memory)):
        proposal, u, shift, inflow = proposals[k], flows[k], memory[k, SHIFT], memory[k, INFLOW]
        _update_budgets(terms, last[k], continues[k], float(np.finfo(proposals.dtype).eps), memory[k])
        _find_shares(terms, memory[k], proposal, work)
        shift[:], extra[:], changed, distance = 0, 0, 0, 0.0
        for e in range(len(u)):
            s, t, wanted = source[e], target[e], np.float64(proposal[e])
            safe, share = b * (v[s] - v[t]), min(allowed[s], allowed[t])
            u[e] = share * wanted + (1 - share) * safe
            flow = np.float64(u[e])  # the budgets must count the flow that acts, which is rounded
            moved, extra_cost = b * (flow - safe), (flow * flow - safe * safe) / 2
            shift[s], extra[s] = shift[s] - moved, extra[s] + extra_cost
            shift[t], extra[t] = shift[t] + moved, extra[t] + extra_cost
            changed += 1 if abs(flow - wanted) > 1e-6 * abs(wanted) else 0
            distance += (flow - wanted) ** 2
        for i in range(len(base)):
            inflow[i] = base[i] + shift[i]
        for j in range(BUDGETS, memory.shape[1]):
            budget = memory[k, j]
            for i in range(len(base)):
                budget[i] -= extra[i]
        report[0, k], report[1, k] = changed / len(u), math.sqrt(distance)


@compiled
def step_adjoint(terms: Terms, arrays: StepArrays, d_flows: Floats, d_memory: Floats, d_last: Floats) -> None:
    """Take gradients back through `step`. `d_last` must hold zeros.

    `d_flows` becomes the gradient by the proposals, and the LEVEL row of `d_memory` that by the levels.
    """
    last, continues, proposals, memory = arrays
    work, d_work = np.empty((ALLOWED + 1, memory.shape[2])), np.empty((ALLOWED + 1, memory.shape[2]))
    for k in range(len(memory)):
        _update_budgets(terms, last[k], continues[k], float(np.finfo(proposals.dtype).eps), memory[k])
        _find_shares(terms, memory[k], proposals[k], work)
        d_work[:] = 0
        d_safe = _blend_adjoint(terms, proposals[k], work, d_memory[k], d_flows[k], d_work)
        _shares_adjoint(terms, memory[k], work, d_work, d_memory[k])
        _gather_adjoint(terms, proposals[k], work, d_work, d_safe, d_flows[k], d_memory[k, LEVEL])
        if continues[k]:
            _budgets_adjoint(terms, last[k], memory[k, LEVEL], d_memory[k], d_last[k])


@compiled
def _blend_adjoint(
    terms: Terms, proposal: Floats, work: Floats, d_memory: Floats, d_u: Floats, d_work: Floats
) -> Floats:
    """Take gradients from the flows and the memory back to the proposal, α and u⁰. Returns that by u⁰."""
    b, v, allowed = terms.b, work[POTENTIAL], work[ALLOWED]
    d_shift, d_extra, d_safe = np.empty(len(v)), np.zeros(len(v)), np.empty(len(d_u))
    for i in range(len(v)):  # array expressions would take seconds to compile
        d_work[BASE, i], d_shift[i] = d_memory[INFLOW, i], d_memory[SHIFT, i] + d_memory[INFLOW, i]
        for j in range(BUDGETS, len(d_memory)):
            d_extra[i] -= d_memory[j, i]
    for e in range(len(d_u)):
        s, t = terms.ends[0, e], terms.ends[1, e]
        tighter = s if allowed[s] < allowed[t] else t
        safe, share = b * (v[s] - v[t]), allowed[tighter]
        by_shift, by_extra = b * (d_shift[t] - d_shift[s]), d_extra[s] + d_extra[t]
        d_flow = d_u[e] + by_shift + by_extra * (share * proposal[e] + (1 - share) * safe)
        d_u[e], d_safe[e] = share * d_flow, (1 - share) * d_flow - by_shift - by_extra * safe
        d_work[ALLOWED, tighter] += d_flow * (proposal[e] - safe)
    return d_safe


@compiled
def _shares_adjoint(terms: Terms, memory: Floats, work: Floats, d_work: Floats, d_memory: Floats) -> None:
    """Take gradients from α back to the budget and the risk of the candidate that limited it."""
    for i in range(work.shape[1]):
        alpha, R, C = work[ALLOWED, i], terms.R[i], terms.C[i]
        for j in range(len(terms.candidates) if 0 < alpha < 1 else 0):
            decay = terms.candidates[j, i] + terms.lag
            y = decay * memory[LEVEL, i] + work[BASE, i]
            side = LOW if _risk(R, C, y, work[LOW, i]) > _risk(R, C, y, work[HIGH, i]) else HIGH
            f = work[side, i]
            rho = max(_risk(R, C, y, f), 0.0) + work[EXTRA, i]
            if rho > 0 and memory[BUDGETS + j, i] / rho == alpha:
                d_memory[BUDGETS + j, i] += d_work[ALLOWED, i] / rho
                d_rho = d_work[EXTRA, i] = -d_work[ALLOWED, i] * alpha / rho
                if _risk(R, C, y, f) > 0:
                    d_work[side, i] = 2 * (R * y + C * f) * d_rho
                    d_work[BASE, i] += 2 * R * f * d_rho
                    d_memory[LEVEL, i] += 2 * R * f * decay * d_rho
                break


@compiled
def _gather_adjoint(
    terms: Terms, proposal: Floats, work: Floats, d_work: Floats, d_safe: Floats, d_u: Floats, d_x: Floats
) -> None:
    """Take gradients from the sums in `work` back to the proposal and u⁰, and from u⁰ to the levels."""
    b, v = terms.b, work[POTENTIAL]
    for e in range(len(d_u)):
        s, t, wanted = terms.ends[0, e], terms.ends[1, e], np.float64(proposal[e])
        safe = b * (v[s] - v[t])
        d_moved = d_work[HIGH, t] - d_work[LOW, s] if wanted > safe else d_work[LOW, t] - d_work[HIGH, s]
        d_extra = d_work[EXTRA, s] + d_work[EXTRA, t] if abs(wanted) > abs(safe) else 0.0
        d_u[e] += b * d_moved + d_extra * wanted
        total = d_safe[e] + b * (d_work[BASE, t] - d_work[BASE, s] - d_moved) - d_extra * safe
        d_x[s] += b * terms.theta[s] * total
        d_x[t] -= b * terms.theta[t] * total


@compiled
def _budgets_adjoint(terms: Terms, last: Floats, x: Floats, d_memory: Floats, d_last: Floats) -> None:
    gamma, lag = terms.gamma, terms.lag
    for j in range(len(terms.candidates)):
        for i in range(len(x)):
            a, d_budget, P = terms.candidates[j, i], d_memory[BUDGETS + j, i], terms.P[i]
            m = P * (x[i] + lag * last[LEVEL, i])
            d_slack = 2 * d_budget * (gamma * (x[i] - a * last[LEVEL, i] - last[INFLOW, i]) - m / gamma)
            d_m = -2 * d_budget * last[SHIFT, i] - d_slack / gamma
            d_memory[LEVEL, i] += gamma * d_slack + P * d_m
            d_last[LEVEL, i] += lag * P * d_m - gamma * a * d_slack
            d_last[INFLOW, i] -= gamma * d_slack
            d_last[SHIFT, i] -= 2 * m * d_budget
            d_last[BUDGETS + j, i] = d_budget
