"""A bound on the gain of `robust`. On most networks it meets the lower bound, so no controller does better.

docs/proofs.md defines F, G and λ in "The bound for `robust`". With t = 1/λ, the bound reads

    γ⁻² ≤ min(λ_min(F), t·λ_min(2G − tF)).
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import minimize_scalar

from dmac_gym._support.progress import report
from dmac_gym.networks import Network
from dmac_gym.theory.gains import slowest_eigenvalue
from dmac_gym.theory.graph_matrix import ROUNDING
from dmac_gym.theory.spectrum import Spectra, Spectrum

_TOLERANCE = 1e-5  # the search for λ ends this near to the best γ⁻²
_MAX_TRIALS = 30


@dataclass(frozen=True)
class RobustCertificate:
    """It is proved that γ⁻² ≤ λ_min(F), and that λ²/γ² ≤ λ_min(2λG − F)."""

    gamma: float
    multiplier: float  # λ ≥ 1


_certificates: WeakKeyDictionary[Network, RobustCertificate] = WeakKeyDictionary()


def robust_certificate(network: Network) -> RobustCertificate:
    """The least γ that two eigenvalues prove for `robust`, with its λ. It is cached per network.

    >>> found = robust_certificate(Network([[0, 1]], [[0.021, 0.979]] * 2))
    >>> round(found.gamma, 1), round(found.multiplier, 1)
    (99.2, 14.2)
    """
    if network not in _certificates:
        weight, t = _best_weight(network)
        _certificates[network] = RobustCertificate((1 + ROUNDING) / math.sqrt(weight), 1 / t)
    return _certificates[network]


def _best_weight(network: Network) -> tuple[float, float]:
    """The highest γ⁻² that is proved, and its t."""
    slow, spectra = slowest_eigenvalue(network)[0] * (1 - ROUNDING), Spectra(network)
    if _alternating(spectra, 1.0).is_above(slow):
        return slow, 1.0

    # Any unit vector v gives a parabola in t, t·vᵀ(2G − tF)v, that lies above t·λ_min(2G − tF). Each trial
    # adds that of its eigenvector, as (vᵀ(2G)v, vᵀFv). The next t is where the lowest of them is highest.
    parabolas, t, best = [], 1.0, _by_diagonal(network)
    leak = 1 - network.highest
    for trial in range(1, _MAX_TRIALS + 1):
        report(1 - 0.5**trial)
        floor, value, v = _alternating(spectra, t).lowest(1 / leak)
        best = max(best, (t * floor, t))
        ends = v[network.edges]
        across = ends.sum(axis=1) if spectra.flips_signs else np.diff(ends)
        bend = float(np.sum((leak * v) ** 2) + network.b**2 * np.sum(across**2))
        parabolas.append((value + t * bend, bend))
        ceiling, t = _peak(parabolas)
        if best[0] >= min(slow, (1 - _TOLERANCE) * ceiling):
            break
    return min(slow, best[0]), best[1]


def _alternating(spectra: Spectra, t: float) -> Spectrum:
    """The spectrum of 2G − tF, which limits the gain under a w of alternating sign. It is rounded down."""
    network = spectra.network
    leak = 1 - network.highest
    excess = leak * (2 + 2 * network.lowest - t * leak) * (1 - ROUNDING)
    return spectra(excess, -(2 + t) * network.b**2 * (1 + ROUNDING))


def _by_diagonal(network: Network) -> tuple[float, float]:
    """A poor but positive γ⁻² to start from, and its t. G ⪰ g·I by diagonal dominance, and F ⪯ 2I."""
    g = float(((1 - network.highest) * network.lowest).min())
    return g * g / 2, g / 2


def _peak(parabolas: list[tuple[float, float]]) -> tuple[float, float]:
    """The highest point of the lowest of the parabolas over 0 < t ≤ 1, and its t."""
    slope, bend = np.array(parabolas).T
    found = minimize_scalar(
        lambda log_t: -(math.exp(log_t) * (slope - math.exp(log_t) * bend)).min(),
        bounds=(-50, 0),
        options={"xatol": 1e-10},
    )
    return -float(found.fun), math.exp(found.x)
