"""The matrix S in the law of `lqr`, u = −BᵀSAx. S = (P⁻¹ + BBᵀ)⁻¹, where P solves the Riccati equation.

S is dense, so a large network needs Sy without S, for y = Ax. The costate pₜ is half the slope of the least
remaining cost by the levels t steps ahead, and p₁ = Sy. Because A is diagonal, the costates minimise

    Σ pₜᵀFpₜ + Σ (pₜ − pₜ₊₁)ᵀA(pₜ − pₜ₊₁) + p₁ᵀ(A − A²)p₁ − 2yᵀp₁,        F = (I − A)² + BBᵀ.

Over time they are sums of decaying exponentials, which a few well-chosen ones approximate. Take an
orthonormal basis of those few, in which sequence k starts at cₖ and its squared differences sum to μₖ.
The costates' coefficients qₖ in that basis then solve

    (F + μₖA)qₖ + cₖ(A − A²)p₁ = cₖy,        p₁ = Σ cₖqₖ.

That system is as sparse as the network.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ellipj, ellipkm1

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.networks import Network
from dmac_gym.theory.gains import slowest_eigenvalue
from dmac_gym.theory.operators import coupling_of, ends_of

DENSE_NODES = 128  # up to this size, it is quicker to hold S as a matrix
STIFF_NODES = 512  # the same limit for a stiff network, whose leaks are so slow that iterating takes long
TOLERANCE = 3e-6  # the relative error of Sy where it is found by iterating


class RiccatiWeight:
    """Products with S, on one network, for a batch of values of `a`.

    >>> weight = RiccatiWeight(Network([[0, 1]], [[0.5], [0.5]]))
    >>> weight.times(np.array([[0.5, 0.5]]), np.array([[3.0, 3.0]])).round(6)  # no flow helps: 3/(1 − a²)
    array([[4., 4.]])
    """

    def __init__(self, network: Network) -> None:
        self._network, self._slowest = network, slowest_eigenvalue(network)[0]
        stiffness = network.b**2 * network.degree / ((1 - network.highest) ** 2 + self._slowest)
        self._is_dense = network.n_nodes <= (STIFF_NODES if stiffness.max() > 100 else DENSE_NODES)
        self._last_a: Floats = np.empty((0, network.n_nodes))
        self._matrices: Floats = np.empty(0)
        self._ends = ends_of(network)

    def times(self, a: Floats, y: Floats) -> Floats:
        """Sy for each row of `y`, `(K, N)`. `a` has as many rows, or one for all."""
        network = self._network
        if not self._is_dense:
            mu, c = _time_basis(self._slowest, TOLERANCE)
            a, y = (np.array(rows, np.float64, order="C") for rows in (a, y))
            _solve_in_place(self._ends, network.b**2, network.b**2 * network.degree, mu, c, a, y, TOLERANCE)
            return y
        if not np.array_equal(a, self._last_a):
            known = {row.tobytes(): found for row, found in zip(self._last_a, self._matrices, strict=True)}
            keys = [row.tobytes() for row in a]
            known |= {key: _matrix(network, key) for key in set(keys) - known.keys()}
            self._last_a, self._matrices = a.copy(), np.stack([known[key] for key in keys])
        return (self._matrices @ y[..., None])[..., 0]


# A comparison plays the same leaks under every disturbance. The cache takes up to 4 MB, or 67 MB if stiff.
@lru_cache(maxsize=32)
def _matrix(network: Network, a_bytes: bytes) -> Floats:
    a, coupling = np.frombuffer(a_bytes), coupling_of(network)
    with one_blas_thread():
        basis = zip(*_time_basis(slowest_eigenvalue(network)[0], 1e-10), strict=True)
        total = sum(c**2 * np.linalg.inv(coupling + np.diag((1 - a) ** 2 + mu * a)) for mu, c in basis)
        return np.linalg.solve(np.eye(len(a)) + total * (a * (1 - a)), total)


@lru_cache(maxsize=64)
def _time_basis(slowest: float, tolerance: float) -> tuple[Floats, Floats]:
    """μ and c of the basis that the module's docstring describes. `slowest` is a floor under λ_min(F).

    The costates decay as zᵗ, where z + 1/z − 2 is an eigenvalue s ≥ λ_min(F) of A⁻¹F. Choosing the best few
    p = (1 − z)/(1 + z) = √(s/(s + 4)) is Zolotarev's problem, which elliptic functions solve.
    """
    least = math.sqrt(slowest / (slowest + 4))
    count = math.ceil(math.log(4 / tolerance) * math.log(4 / least) / math.pi**2)
    # The points pair up as p and least/p. With a slow leak only the upper are accurate, so mirror those.
    upper = ellipj((np.arange((count + 1) // 2) + 0.5) / count * ellipkm1(least**2), 1 - least**2)[2]
    p = np.concatenate([upper, least / upper[: count // 2][::-1]])
    factor = np.linalg.cholesky(0.5 / (p[:, None] + p))  # of the inner products of zᵗ/(1 + p)
    differences = solve_triangular(factor, (2 * p / (1 + p))[:, None] * factor, lower=True)
    rotation, sizes, _ = np.linalg.svd(differences)
    return sizes**2, rotation.T @ solve_triangular(factor, 1 / (1 + p), lower=True)


@compiled
def _solve_in_place(
    ends: Ints, b2: float, b2d: Floats, mu: Floats, c: Floats, a_rows: Floats, rows: Floats, tolerance: float
) -> None:
    """Replace each y in `rows` by Sy. `b2` is b², and `b2d` is b² times each node's degree.

    It uses conjugate gradients, preconditioned by each node's own block: a diagonal plus (a − a²)ccᵀ.
    """
    count, nodes = len(mu), rows.shape[1]
    work, per_node = np.empty((5, count, nodes)), np.empty((4, nodes))
    inverse, residual, direction, own, image = work[0], work[1], work[2], work[3], work[4]
    coupled, first, terms, moved = per_node[0], per_node[1], per_node[2], per_node[3]
    for row in range(len(rows)):
        a, y = a_rows[row % len(a_rows)], rows[row]
        unit = np.abs(y).max()
        if unit == 0:
            continue
        work[2:], coupled[:] = 0, 0
        for k in range(count):
            for i in range(nodes):
                inverse[k, i] = 1 / ((1 - a[i]) ** 2 + b2d[i] + mu[k] * a[i])
                residual[k, i] = c[k] / unit * y[i]
                coupled[i] += c[k] ** 2 * inverse[k, i]
        for i in range(nodes):
            coupled[i], y[i] = 1 / (1 / (a[i] * (1 - a[i])) + coupled[i]), 0

        step, last, enough = 0.0, 1.0, -1.0
        while True:
            first[:], terms[:] = 0, 0
            for k in range(count):
                r, scale, change, weight = residual[k], inverse[k], image[k], c[k]
                for i in range(nodes):
                    r[i] -= step * change[i]
                    first[i] += weight * scale[i] * r[i]
                    terms[i] += scale[i] * r[i] ** 2
            size = 0.0
            for i in range(nodes):
                size += terms[i] - coupled[i] * first[i] ** 2
                first[i] *= coupled[i]
            if enough < 0:
                enough = tolerance**2 * size
            if not size > enough:
                break

            keep, last = size / last, size
            terms[:], moved[:] = 0, 0
            for k in range(count):
                r, scale, change, weight = residual[k], inverse[k], image[k], c[k]
                d, block = direction[k], own[k]
                for i in range(nodes):
                    d[i] = keep * d[i] + scale[i] * (r[i] - weight * first[i])
                for i in range(nodes):
                    block[i] = change[i] = keep * block[i] + r[i]  # the nodes' blocks times the direction
                for e in range(ends.shape[1]):
                    source, target = ends[0, e], ends[1, e]
                    change[source] -= b2 * d[target]
                    change[target] -= b2 * d[source]
                for i in range(nodes):
                    terms[i] += d[i] * change[i]
                    moved[i] += weight * d[i]
            step = size / terms.sum()
            for i in range(nodes):
                y[i] += step * unit * moved[i]
