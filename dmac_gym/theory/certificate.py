"""Upper bounds on the gain of the paper's law, u = Bᵀ(Â − I)⁻¹x, whichever candidates are true."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from dmac_gym._support.arrays import Floats
from dmac_gym.networks import Network
from dmac_gym.theory.cases import Cases, any_estimate, best_estimate
from dmac_gym.theory.cone_program import TUNINGS, size_refusal, solve
from dmac_gym.theory.dissipation import Inequality
from dmac_gym.theory.graph_matrix import ROUNDING

# The check proves less than the κ that the solver claims. It may lose this share of κ, plus this amount.
_SHARE, _NOISE = 0.01, 1e-6


class SolverError(RuntimeError):
    """The solver failed, or its answer did not pass the check."""


class TooLarge(ValueError):
    """The network is too large to certify, so the solver was not started."""


@dataclass(frozen=True)
class Certificate:
    """A proven upper bound on the ℓ2 gain, and the argument that gave it."""

    value: float
    method: Literal["sdp", "crude"]


def certify(network: Network, *, mixtures: bool = False) -> Certificate:
    """The smaller of the checked semidefinite bound and the crude one. Needs the `certify` extra.

    It holds for any sequence of estimates. With `mixtures` it is tighter, but holds only for `minimax`.

    Raises:
        TooLarge: the network is too large; `size_refusal` says so beforehand.
        SolverError: the solver failed, or its answer did not pass the check.
    """
    if reason := size_refusal(network, mixtures=mixtures):
        raise TooLarge(reason)
    crude = _crude_by_node(network)
    # The program leaves isolated nodes out; their crude bound is their exact gain.
    linked = _semidefinite_bound(network, best_estimate(network) if mixtures else any_estimate(network))
    value = float(crude[network.degree == 0].max(initial=linked))
    return Certificate(value, "sdp") if value < crude.max() else Certificate(float(crude.max()), "crude")


def _crude_by_node(network: Network) -> Floats:
    """For each node, the crude bound of its component: `√(N·(1 + 2b²·max d/(1 − ā)²)) / (1 − max ā)`."""
    B = network.input_matrix
    count, component = connected_components(B @ B.T, directed=False)
    theta = 1 / (1 - network.highest)
    decay, effort = np.zeros((2, count))
    np.maximum.at(decay, component, theta)
    np.maximum.at(effort, component, 2 * network.b**2 * network.degree * theta**2)
    bounds = np.sqrt(np.bincount(component) * (1 + effort)) * decay * (1 + ROUNDING)
    return np.asarray(bounds[component])


def _semidefinite_bound(network: Network, cases: Cases) -> float:
    """The bound g/√κ from the first answer that passes the check. It is infinite if that proves no κ > 0."""
    inequality = Inequality(network, cases)
    failures, done = [], 0.0
    for tuning in TUNINGS:
        status, witness, ceiling, done = solve(inequality, tuning, done)
        if status not in ("Solved", "AlmostSolved"):
            failures.append(f"it stopped with {status}")
            continue
        proven = max(inequality.proven_weight(witness), 0)
        # An answer such as all zeros is sound but useless, so it must also come near the highest possible κ.
        if all(proven >= (1 - _SHARE) * claim - _NOISE for claim in (witness.kappa[0], ceiling)):
            return inequality.g / math.sqrt(proven) if proven > 0 else math.inf
        failures.append("its answer failed the eigenvalue check")
    raise SolverError(
        f"the solver could not certify {network!r} in {len(failures)} attempts: "
        + "; ".join(dict.fromkeys(failures))
    )
