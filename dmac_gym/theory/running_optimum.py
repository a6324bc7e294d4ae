"""The hindsight optimum of an episode so far, by a Kalman filter. docs/proofs.md derives it.

The filter's mean m is where the best plan so far leaves the levels. Each push w adds eᵀGe to the
optimum, where e = Am + w is its *innovation*, and then m = Ge. The *gain* G depends on the leaks alone.
"""

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym.networks import Network
from dmac_gym.theory.hindsight import TOLERANCE, best_plan

MAX_NODES = 300  # the filter is dense, so a step takes time in proportion to the cube of this


def coupling_of(network: Network) -> Floats:
    """BBᵀ, dense."""
    if network.n_nodes > MAX_NODES:
        raise ValueError(
            f"the game on the score takes networks of up to {MAX_NODES} nodes, and this one has "
            f"{network.n_nodes:,}; use a smaller one, since a graph policy plays on any"
        )
    coupling: Floats = (network.input_matrix @ network.input_matrix.T).toarray()
    return coupling


def first_gains(copies: int, nodes: int) -> Floats:
    return np.tile(np.eye(nodes), (copies, 1, 1))


@compiled
def advance_gains(coupling: Floats, a: Floats, flows_act: Mask, active: Mask, gains: Floats) -> None:
    """Turn each active copy's last gain into this step's: G ← (I + A(I − G)A + BBᵀ)⁻¹."""
    nodes = len(coupling)
    pivot_row = np.empty(nodes)
    for k in range(len(gains)):
        if not active[k]:
            continue
        G = gains[k]
        for i in range(nodes):
            for j in range(nodes):
                G[i, j] = flows_act[k] * coupling[i, j] - a[k, i] * G[i, j] * a[k, j]
            G[i, i] += 1 + a[k, i] ** 2
        # Gauss and Jordan's inversion. The matrix is positive definite, so it needs no pivoting.
        for i in range(nodes):
            pivot, G[i, i] = 1 / G[i, i], 1.0
            for j in range(nodes):
                pivot_row[j] = G[i, j] * pivot
            for row in range(nodes):
                factor, G[row, i] = G[row, i], 0.0
                for j in range(nodes):
                    G[row, j] -= factor * pivot_row[j]
            for j in range(nodes):
                G[i, j] = pivot_row[j]


def all_gains(network: Network, a: Floats, steps: int, delay: int) -> Floats:
    """`(steps, K, N, N)`, for leaks `(K, N)` that do not drift."""
    coupling, gains = coupling_of(network), np.empty((steps, *a.shape, a.shape[1]))
    present, active = first_gains(*a.shape), np.ones(len(a), bool)
    for t in range(steps):
        advance_gains(coupling, a, active & (t >= delay), active, present)
        gains[t] = present
    return gains


def optimum_and_gradient(
    network: Network, a: Floats, w: Floats, delay: int, limit: float
) -> tuple[float, Floats]:
    """Of one episode, by its pushes `(T, N)`. Unlike the filter, it takes a flow limit and any size."""
    cost, _, levels = best_plan(network, a, w, delay, limit, TOLERANCE)
    # The flows are at their best, so a push changes the cost only through the levels that follow it.
    gradient = np.zeros_like(w)
    _back_through_levels(np.broadcast_to(a, w.shape).copy(), levels, gradient)
    return cost, gradient


@compiled
def _back_through_levels(a: Floats, levels: Floats, gradient: Floats) -> None:
    for t in range(len(levels) - 2, -1, -1):
        for i in range(levels.shape[1]):
            gradient[t, i] = 2 * levels[t + 1, i] + a[t + 1, i] * gradient[t + 1, i]
