"""The dissipation inequality as 2×2 blocks, and the check of a proposed solution.

The symbols and the three steps are those of "The bound for any estimates" in docs/proofs.md.
"""

from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array, triu

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.networks import Network
from dmac_gym.theory.cases import Cases
from dmac_gym.theory.graph_matrix import ROUNDING

# The check passes in numbers. The solver passes in sparse matrices, with rows linear in its unknowns.
Values = TypeVar("Values")
Blocks: TypeAlias = tuple[Any, Any, Any]  # the entries (1, 1), (1, 2) and (2, 2) of symmetric matrices


class Witness(NamedTuple, Generic[Values]):
    """The unknowns that prove a bound. An arc is one direction of a pair of neighbours."""

    kappa: Values  # (1,): the weight of |x|² + |u|²
    P: Values  # per node, or per node and mixture: the storage is P x²
    q11: Values  # per node: a form in (ξ, s) that lies above the node's term in every case
    q12: Values
    q22: Values
    m: Values  # per arc i → j: the share of ξ_i² that pays for the product ξ_i ξ_j
    sigma: Values  # per arc i → j: the share of ξ_j² that pays for s_i²


class Inequality:
    """The coefficients of the inequality, over the nodes that have an edge."""

    def __init__(self, network: Network, cases: Cases) -> None:
        linked = np.flatnonzero(network.degree)
        highest_theta = 1 / (1 - network.highest[linked])
        self.n_nodes = len(linked)
        self.g = float(highest_theta.max())

        self.node, self.before, self.after = cases.node, cases.before, cases.after
        self.n_storages = int(cases.after.max()) + 1
        self.theta = 1 / (1 - cases.estimate)
        self.variance_term = self.g**2 * cases.variance * (1 - ROUNDING)
        outflow = network.b**2 * network.degree[linked][self.node] * self.theta
        self.c = cases.a - outflow
        self.cost = 1 + outflow * self.theta
        self.rho = self.theta / highest_theta[self.node]

        # Arc k and arc k + n_pairs are the two directions of one pair.
        B = network.input_matrix[linked]
        pairs = triu(-(B @ B.T), 1, format="coo")
        self.n_pairs: int = pairs.nnz
        self.tail: Ints = np.concatenate([pairs.row, pairs.col])
        self.head: Ints = np.concatenate([pairs.col, pairs.row])
        self.omega = np.tile(pairs.data, 2) * highest_theta[self.head]

    def case_blocks(self, z: Witness[Any], R: Any, one: Any) -> Blocks:
        """Q − T for each case, as a form in (x, s). `one` is the constant 1, in the same type as κ."""
        i, R = self.node, R[self.after]
        kappa, one = z.kappa[np.zeros_like(i)], one[np.zeros_like(i)]
        stored = z.P[self.before] + scale(self.variance_term, one)
        return (
            scale(self.rho**2, z.q11[i]) + stored - scale(self.c**2, R) - scale(self.cost, kappa),
            scale(self.rho, z.q12[i]) - scale(self.c, R) + scale(self.theta / 2, kappa),
            z.q22[i] - R,
        )

    def pair_blocks(self, z: Witness[Any]) -> Blocks:
        """For each pair of neighbours, m_ij ξ_i² + m_ji ξ_j² less their cross term, as a form in ξ."""
        product, n = scale(self.omega, z.q12[self.tail]), self.n_pairs
        return z.m[:n], -product[:n] - product[n:], z.m[n:]

    def balance(self, z: Witness[Any]) -> Any:
        """Per node, the total factor of ξ_i² after step 3 of the proof. It must not be positive."""
        return z.q11 + self.total(self.tail, z.m) + self.total(self.head, z.sigma)

    def total(self, end: Ints, per_arc: Any) -> Any:
        """Per node, the sum over the arcs that have it as their `end`."""
        arcs = np.arange(len(end))
        return csr_array((np.ones(len(end)), (end, arcs)), shape=(self.n_nodes, len(end))) @ per_arc

    def proven_weight(self, z: Witness[Floats]) -> float:
        """The κ that `z` proves, so that the gain is at most g/√κ. Nothing is assumed of `z`.

        A block with a negative eigenvalue gets enough added to its diagonal, and κ is lowered to match.
        """
        P = np.maximum(z.P, 0)
        room = 1 - P / self.g**2 - ROUNDING
        if not (all(np.isfinite(values).all() for values in z) and (room > 0).all()):
            return -np.inf
        R = P / room
        z = z._replace(P=P, kappa=np.maximum(z.kappa, 0))

        size, added = np.zeros((2, self.n_nodes))
        np.maximum.at(size, self.node, R[self.after])
        size += np.abs(z.q11) + np.abs(z.q12) + np.abs(z.q22) + z.kappa * self.g
        np.maximum.at(added, self.node, _shortfall(self.case_blocks(z, R, np.ones(1))))
        added += ROUNDING * size

        # Cauchy–Schwarz needs q22 Σ ω²/σ ≤ 1 at each node; scaling its σ makes that an equality.
        neighbours = np.bincount(self.tail)
        sigma = np.maximum(np.abs(z.sigma), ROUNDING * self.omega**2)
        sigma *= ((z.q22 + added) * self.total(self.tail, self.omega**2 / sigma))[self.tail]
        sigma *= 1 + ROUNDING * neighbours[self.tail]

        allowance = ROUNDING * self.omega * size[self.tail]
        m = z.m + np.tile(_shortfall(self.pair_blocks(z)) + allowance.reshape(2, -1).sum(axis=0), 2)

        balance = self.balance(z._replace(m=m, sigma=sigma))
        excess = np.maximum(balance + ROUNDING * neighbours * np.abs(z.q11), 0)
        return float(z.kappa[0] - (added + excess).max())


def scale(factors: Floats, values: Any) -> Any:
    """Each number, or each row, of `values` times its factor."""
    return diags_array(factors) @ values


def _shortfall(blocks: Blocks) -> Floats:
    """How far the lowest eigenvalue of each block may be below zero."""
    first, off, last = blocks
    eigenvalues = np.linalg.eigvalsh(np.stack([first, off, off, last], axis=1).reshape(-1, 2, 2))
    shortfall: Floats = np.maximum(ROUNDING * np.abs(eigenvalues[:, 1]) - eigenvalues[:, 0], 0)
    return shortfall
