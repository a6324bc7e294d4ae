"""The guard's arithmetic. "The guard" in docs/proofs.md defines the accounts, the debt and the symbols.

The *queue* holds the flows that have yet to act: those in transit, the next one first, and last this step's.
Numba's cache notices changes to this file only, so everything that the kernel calls is here.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.theory.score_proof import Proof, futures

# The rows of a step's report. The first two are those of `Shielding`. ALPHA is the share of the proposed
# change that was let through, and BINDING the account that limited it.
CHANGED, DISTANCE, ALPHA, BINDING, DISOBEYED = range(5)


class Terms(NamedTuple):
    """What is the same in every episode. G and Q have a row for each step, or one for all of them."""

    G: Floats  # (steps, accounts, N, N)
    Q: Floats  # (steps, accounts, size, size)
    a: Floats  # (accounts, N)
    gamma: Floats  # (accounts, N)
    into_state: Floats  # queue @ into_state is the queue's part of z. Its first block is Bᵀ.
    r: float
    sigma: float


class Inputs(NamedTuple):
    """One step of a batch. Each has a row for each copy."""

    t: Ints
    continues: Mask  # whether the last step's accounts are those of this episode
    last: Floats  # (K, accounts, N + 1): those accounts' ê and X, before any flow acted in that step
    sent: Floats  # the flows that the guard gave in that step
    set_out: Floats  # those that really set out
    acted: Floats  # those that acted
    x: Floats
    in_transit: Floats  # (K, delay × E)
    wanted: Floats  # the fallback's flows before the limit's clip
    proposals: Floats


@lru_cache(maxsize=6)
def terms_of(proof: Proof, r: float) -> Terms:
    (a, s, gamma), loop, Q = proof.accounts, proof.loop, futures(proof, r)
    eye, e = np.eye(len(loop.B)), slice(len(loop.B))
    weight, G = (1 - gamma)[..., None] * eye, np.empty_like(Q[..., e, e], order="C")
    with one_blas_thread():
        spread, coupling = s[..., None] * eye, loop.B @ loop.B.T
        S = 0 * weight if loop.horizon else _settled(a[..., None] * eye, weight, spread + coupling)
        for t, P in enumerate(Q):
            G[t] = np.linalg.solve(eye + S @ weight, S)
            S = a[..., None] * G[t] * a[:, None] + spread + coupling * (t >= loop.delay or not loop.horizon)
            P += P[..., e] @ np.linalg.solve(r * eye - S @ P[:, e, e], S @ P[:, e])
    into_state = block_diag(loop.B.T, np.eye(loop.size - len(eye)))
    return Terms(G, Q, a.copy(), gamma.copy(), into_state, r, proof.sigma(r))


def _settled(F: Floats, weight: Floats, S: Floats) -> Floats:
    """The limit of S ← F(S⁻¹ + weight)⁻¹Fᵀ + the first S. Each round doubles the number of steps."""
    while np.abs(F).max() > 1e-20:
        closed = np.linalg.solve(np.eye(F.shape[-1]) + S @ weight, F)
        S = S + F @ np.linalg.solve(np.eye(F.shape[-1]) + S @ weight, S) @ F.swapaxes(1, 2)
        F, weight = F @ closed, weight + F.swapaxes(1, 2) @ weight @ closed
    return S


@compiled
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def _times(vector: Floats, matrix: Floats) -> Floats:
    """The vector times as many of the matrix's rows as it has entries."""
    product = np.zeros(matrix.shape[1])
    for i in range(len(vector)):
        for j in range(len(product)):
            product[j] += vector[i] * matrix[i, j]
    return product


@compiled
def step(
    terms: Terms, limit: float, allowance: float, given: Inputs, flows: Floats, books: Floats, report: Floats
) -> None:
    """Fill `flows`, the new accounts `books`, and `report`."""
    G, Q, a, gamma, into_state, r, sigma = terms
    t, continues, last, sent, set_out, acted, levels, in_transit, wanted, proposals = given
    nodes, edges, waiting = levels.shape[1], flows.shape[1], in_transit.shape[1]
    queue, change, normal = np.zeros(len(into_state)), np.zeros(len(into_state)), np.empty(edges)
    e, p = np.empty(nodes), np.empty(nodes)
    for k in range(len(flows)):
        x, row, on, u = levels[k], min(t[k], len(G) - 1), continues[k], flows[k]
        rise, disobeyed = (1 - r) * _dot(x, x), t[k] > 0 and not on
        for i in range(waiting):
            queue[i] = in_transit[k, i]
        for i in range(edges):
            safe = queue[waiting + i] = min(max(wanted[k, i], -limit), limit)
            change[waiting + i] = min(max(proposals[k, i], -limit), limit) - safe
            normal[i] = sigma * (safe - wanted[k, i])
            rise += normal[i] * (normal[i] / r - 2 * safe)
            disobeyed |= on and abs(set_out[k, i] - sent[k, i]) > 1e-5 * abs(sent[k, i]) + 1e-37
        inflow, pull = _times(acted[k], into_state), _times(normal, into_state)
        queued, direction = _times(queue, into_state), _times(change, into_state)
        z = queued.copy()
        rise += _dot(acted[k], acted[k]) if on else -allowance * (t[k] == 0)
        cost, along, square = _dot(queue, queue), _dot(queue, change), _dot(change, change)
        alpha, binding = 1.0, 0
        for j in range(len(a)):
            for i in range(nodes):
                e[i] = last[k, j, i] + inflow[i] if on else 0.0
                p[i] = x[i] - (1 - gamma[j, i]) * e[i]
            excess = rise + last[k, j, nodes] if on else rise
            for i in range(nodes):
                moved = 0.0
                for m in range(nodes):
                    moved += G[row, j, i, m] * p[m]
                excess += r * (e[i] * (x[i] + p[i]) + p[i] * moved)
                books[k, j, i] = a[j, i] * (e[i] + moved) - pull[i] / r
                z[i] = books[k, j, i] + queued[i]
            # The debt at α is debt + 2·slope·α + bend·α². Q is symmetric, so only its lower half is read.
            books[k, j, nodes], debt, slope, bend = excess, excess + cost, along, square
            for i in range(len(z)):
                by_z, by_step = Q[row, j, i, i] * z[i] / 2, Q[row, j, i, i] * direction[i] / 2
                for m in range(i):
                    by_z, by_step = by_z + Q[row, j, i, m] * z[m], by_step + Q[row, j, i, m] * direction[m]
                debt, bend = debt + 2 * z[i] * by_z, bend + 2 * direction[i] * by_step
                slope += z[i] * by_step + direction[i] * by_z
            if debt > 0:
                alpha = 0.0
            elif debt + alpha * (2 * slope + alpha * bend) > 0:
                root = math.sqrt(slope * slope - bend * debt)  # each branch below avoids a cancellation
                alpha, binding = -debt / (slope + root) if slope > 0 else (root - slope) / bend, j
        changed = 0
        for i in range(edges):
            proposal = min(max(proposals[k, i], -limit), limit)
            u[i] = alpha * proposal + (1 - alpha) * queue[waiting + i]
            normal[i] = u[i] - np.float64(proposal)
            changed += abs(normal[i]) > 1e-6 * abs(proposal)
        report[CHANGED, k], report[DISTANCE, k] = changed / edges, math.sqrt(_dot(normal, normal))
        report[ALPHA, k], report[BINDING, k], report[DISOBEYED, k] = alpha, binding, disobeyed
