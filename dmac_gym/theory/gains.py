"""The gains and bounds of the paper, arXiv:2310.17364. Lemmas and theorems have its numbers."""

import math
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator

from dmac_gym._support.checks import finite_number
from dmac_gym.networks import Network, NetworkSource, load_network
from dmac_gym.networks.admissible import half_width
from dmac_gym.networks.network import check_leaks
from dmac_gym.theory.iteration import lowest_eigenpair
from dmac_gym.theory.spectrum import enclosed_mode, lowest_mode

_slowest: WeakKeyDictionary[Network, tuple[float, float]] = WeakKeyDictionary()


def hinf_gain(network: NetworkSource, a: ArrayLike) -> float:
    """γ*(a) = λ_min((I − A)² + BBᵀ)^(−½): the least ℓ2 gain for a known `a`, which `hinf` attains.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        a: the share of its level that each node keeps, `(N,)`, from its lowest candidate to its highest.

    >>> pair = Network([[0, 1]], [[0.2, 0.8]] * 2)
    >>> round(hinf_gain(pair, [0.8, 0.8]), 2), round(hinf_gain(pair, [0.2, 0.8]), 2)
    (5.0, 4.48)
    """
    network = load_network(network)
    return 1 / math.sqrt(lowest_mode(network, check_leaks(network, a))[0])


def lower_bound(network: NetworkSource) -> float:
    """Lemma 2: no controller's worst-case gain is below γ* of the highest candidates.

    Args:
        network: a `Network`, or anything that `load_network` takes.

    >>> round(lower_bound("tree:7"), 2)
    8.28
    """
    return 1 / math.sqrt(slowest_eigenvalue(load_network(network))[1])


def slowest_eigenvalue(network: Network) -> tuple[float, float]:
    """λ_min((I − Ā)² + BBᵀ): a proved floor under it, and its value. They are cached per network."""
    if network not in _slowest:
        _slowest[network] = enclosed_mode(network, network.highest)[:2]
    return _slowest[network]


def zero_control_bound(network: NetworkSource) -> float:
    """Lemma 1: with u = 0 the gain is at most 1/(½ − √(¼ − 2b²d)), at the node where that is largest.

    The formula is infinite at an isolated node, so there the exact 1/(1 − ā) stands in.

    Args:
        network: a `Network`, or anything that `load_network` takes.

    >>> round(zero_control_bound("tree:7"), 2)
    48.98
    """
    network = load_network(network)
    ceiling = np.where(network.degree > 0, 0.5 + half_width(network.degree, network.b), network.highest)
    return float(1 / (1 - ceiling.max()))


def storage_margin(network: NetworkSource, a: ArrayLike, gamma: float) -> float:
    """Lemma 3: the least eigenvalue of I − A − γ⁻²I. It is positive for γ ≥ γ*(a).

    Args:
        network: a `Network`, or anything that `load_network` takes.
        a: the share of its level that each node keeps, `(N,)`, from its lowest candidate to its highest.
        gamma: the gain γ to test.

    >>> pair = Network([[0, 1]], [[0.2, 0.8]] * 2)
    >>> round(storage_margin(pair, [0.8, 0.8], gamma=5), 2)
    0.16
    """
    return float(1 - check_leaks(load_network(network), a).max() - finite_number("gamma", gamma) ** -2)


def riccati_margin(network: NetworkSource, a: ArrayLike, gamma: float) -> float:
    """Lemma 4: the least eigenvalue of P − I − KᵀK − (A + BK)ᵀ(P⁻¹ − γ⁻²I)⁻¹(A + BK).

    Here P = (I − A)⁻¹ and K = −BᵀP. It is 0 at γ*(a), positive above it, and −∞ where Lemma 3 fails.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        a: the share of its level that each node keeps, `(N,)`, from its lowest candidate to its highest.
        gamma: the gain γ to test.

    >>> pair = Network([[0, 1]], [[0.2, 0.8]] * 2)
    >>> [riccati_margin(pair, [0.8, 0.8], gamma) > 0 for gamma in (4.9, 5.1)]
    [False, True]
    """
    network = load_network(network)
    a = check_leaks(network, a)
    if storage_margin(network, a, gamma) <= 0:
        return -math.inf
    B = network.input_matrix
    P = aslinearoperator(diags_array(1 / (1 - a)))
    G = aslinearoperator(diags_array(a - a * a) - B @ B.T)  # A + BK = GP, and P − I − KᵀK = PGP
    weight = aslinearoperator(diags_array(1 / (1 - a - gamma**-2)))
    start = np.random.default_rng(0).standard_normal(network.n_nodes)
    return lowest_eigenpair(P @ (G - G @ weight @ G) @ P, a, start)[0]


def uniform_bound(network: NetworkSource) -> float:
    """Theorem 1: the least gain if every node had the network's highest candidate h. It is 1/(1 − h).

    Args:
        network: a `Network`, or anything that `load_network` takes.

    >>> round(uniform_bound(Network([[0, 1]], [[0.5], [0.2, 0.9]])), 2)
    10.0
    """
    return float(1 / (1 - load_network(network).highest.max()))


def paper_cubic(network: NetworkSource) -> float | None:
    """Theorem 2 as printed: √β for the cubic's least positive root β, or None if it has none.

    This is not an upper bound on the gain: it can fall below `lower_bound`. See docs/bounds.md.

    Args:
        network: a `Network`, or anything that `load_network` takes.

    >>> pair = Network([[0, 1]], [[0.03, 0.97]] * 2)
    >>> round(paper_cubic(pair), 2), round(lower_bound(pair), 2)
    (13.34, 33.33)
    """
    network = load_network(network)
    high, low = network.highest.max(), network.lowest.min()
    cubic = (1 - high) * (high - low) ** 2 / 8
    square = (-2 * high**3 + 4 * high**2 - 2 * low**2 + 4 * high * low - 2 * high - 2 * low) / 4
    linear = (4 * high**3 - 14 * high**2 + 16 * high - 4 * low - 18) / (4 * (1 - high))
    roots = np.roots([cubic, square, linear, -1 / (high - 1) ** 2])
    positive = roots.real[(roots.imag == 0) & (roots.real > 0)]
    return math.sqrt(positive.min()) if len(positive) else None
