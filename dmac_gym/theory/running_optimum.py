"""The hindsight optimum of an episode so far, by a Kalman filter. docs/proofs.md derives it.

The filter's mean m is where the best plan so far leaves the levels. Each push w adds eᵀGe to the
optimum, where e = Am + w is its *innovation*, and then m = Ge. The *gain* G depends on the leaks alone.
"""

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym._support.memory import require_memory
from dmac_gym.networks import Network
from dmac_gym.theory.hindsight import TOLERANCE, best_plan
from dmac_gym.theory.operators import coupling_of, inlined

MAX_NODES = 300  # the filter is dense, so a step takes time in proportion to the cube of this


class Gains:
    """The filter's gains for a batch of episodes. `present`, `(K, N, N)`, has those of the latest step."""

    def __init__(self, network: Network, copies: int, delay: int) -> None:
        if network.n_nodes > MAX_NODES:
            raise ValueError(
                f"the game on the score takes networks of up to {MAX_NODES} nodes, and this one has "
                f"{network.n_nodes:,}; use a smaller one, since a graph policy plays on any"
            )
        work = f"the optimum of {copies:,} episodes on {network.n_nodes:,} nodes"
        require_memory(8 * copies * network.n_nodes**2, work, "use fewer copies")
        self._coupling, self._delay = coupling_of(network), delay
        self.present: Floats = np.tile(np.eye(network.n_nodes), (copies, 1, 1))

    def restart(self, which: Ints) -> None:
        self.present[which] = np.eye(len(self._coupling))

    def advance(self, a: Floats, t: Ints, active: Mask) -> Floats:
        """The gains of the step at the times `t`, whose leaks are `a`. Inactive copies keep theirs."""
        _advance(self._coupling, a, t, self._delay, active, self.present)
        return self.present


def all_gains(network: Network, a: Floats, steps: int, delay: int) -> Floats:
    """`(steps, K, N, N)`, for the leaks `(K, N)`, or `(steps, K, N)` if they drift."""
    a = np.broadcast_to(a, (steps, *a.shape[-2:])).copy()
    gains, every = Gains(network, a.shape[1], delay), np.empty((*a.shape, network.n_nodes))
    for t in range(steps):
        every[t] = gains.advance(a[t], np.full(a.shape[1], t), np.ones(a.shape[1], bool))
    return every


@inlined
def filter_push(gain: Floats, a: Floats, w: Floats, mean: Floats, innovation: Floats) -> float:
    """Advance one episode's `mean` by the push `w`, and fill `innovation`. Returns the optimum's rise."""
    for i in range(len(w)):
        innovation[i] = a[i] * mean[i] + w[i]
    added = 0.0
    for i in range(len(w)):
        total = 0.0
        for j in range(len(w)):
            total += gain[i, j] * innovation[j]
        mean[i] = total
        added += innovation[i] * total
    return added


@compiled
def filter_episodes(gains: Floats, a: Floats, w: Floats) -> tuple[Floats, Floats, Floats]:
    """Each episode's optimum; its gradient by `w`; and the means. `a` and `w` are `(T, K, N)`."""
    (steps, copies, nodes), means = w.shape, np.zeros(w.shape)
    optima, gradient, innovation = np.zeros(copies), np.zeros(w.shape), np.empty(nodes)
    for t in range(steps):
        for k in range(copies):
            for i in range(nodes * (t > 0)):
                means[t, k, i] = means[t - 1, k, i]
            added = filter_push(gains[t, k], a[t, k], w[t, k], means[t, k], innovation)
            optima[k] += added * (t < steps - 1)  # the last push comes too late to cost anything
    for t in range(steps - 2, -1, -1):
        for k in range(copies):
            for i in range(nodes):
                total = 2 * means[t, k, i]
                for j in range(nodes):
                    total += gains[t, k, i, j] * a[t + 1, k, j] * gradient[t + 1, k, j]
                gradient[t, k, i] = total
    return optima, gradient, means


@compiled
def _advance(coupling: Floats, a: Floats, t: Ints, delay: int, active: Mask, gains: Floats) -> None:
    """Turn each active copy's last gain into this step's: G ← (I + A(I − G)A + BBᵀ)⁻¹."""
    nodes = len(coupling)
    pivot_row = np.empty(nodes)
    for k in range(len(gains)):
        if not active[k]:
            continue
        G, flows_act = gains[k], t[k] >= delay
        for i in range(nodes):
            for j in range(nodes):
                G[i, j] = flows_act * coupling[i, j] - a[k, i] * G[i, j] * a[k, j]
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
