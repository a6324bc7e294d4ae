"""Sparse matrices diag(excess) + weight·L, with L a network's Laplacian: products and rough solves."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.networks import Network
from dmac_gym.networks.topology import adjacency

# Allowance for a check's own rounding, relative to the size of the terms that it adds up.
ROUNDING = 32 * float(np.finfo(np.float64).eps)


class Pairs(NamedTuple):
    """The pairs of neighbours, with the nodes renumbered so that a tree's leaves precede their parents."""

    order: Ints  # the network's index of each node
    degree: Ints
    starts: Ints  # node i's later neighbours are later[starts[i] : starts[i + 1]]
    later: Ints
    edges: Floats  # how many edges join each pair, in the order of `later`


def pairs_of(network: Network) -> Pairs:
    n, edges = network.n_nodes, network.edges
    # One more node, joined to every component, lets one breadth-first search reach them all.
    count, component = connected_components(adjacency(edges, n, one_way=True), directed=False)
    spokes = np.column_stack([np.full(count, n), np.unique(component, return_index=True)[1]])
    joined = adjacency(np.vstack([edges, spokes]), n + 1, one_way=True)
    order = breadth_first_order(joined, n, False, False)[:0:-1]
    rank = np.empty(n, dtype=np.int32)
    rank[order] = np.arange(n)
    upper = adjacency(np.sort(rank[edges]), n, one_way=True)
    # Compiled code is faster on indices that cannot be negative.
    starts, later = upper.indptr.astype(np.uint32), upper.indices.astype(np.uint32)
    return Pairs(order, network.degree[order], starts, later, upper.data)


class GraphMatrix:
    """Z = diag(excess) + weight·L for a positive weight, on vectors in the order of `pairs`."""

    def __init__(self, pairs: Pairs, excess: Floats, weight: float) -> None:
        self.excess = excess[pairs.order]
        self.diagonal = self.excess + weight * pairs.degree
        self._degree = pairs.degree
        self._links = pairs.starts, pairs.later, weight * pairs.edges

    def times(self, vector: Floats, shift: float = 0.0) -> Floats:
        """(Z − shift·I) vector."""
        return _times(*self._links, self.excess, shift, vector)

    def roughly_solve(self, vector: Floats) -> Floats:
        """The preconditioner: about (Z − σI)⁻¹ vector, for a σ near the lowest eigenvalue."""
        return _substitute(*self._links, self._inverse_pivots, vector)

    def is_witness(self, phi: Floats, shift: float) -> bool:
        """Whether φ > 0 and (Z − shift·I)φ ≥ 0 in spite of rounding, which proves λ_min(Z) ≥ shift."""
        starts, later, weights = self._links
        earlier = np.repeat(np.arange(len(phi)), np.diff(starts))
        flows = weights * np.abs(phi[earlier] - phi[later])  # the terms that `times` adds up
        spread = np.bincount(earlier, flows, len(phi)) + np.bincount(later, flows, len(phi))
        size = (np.abs(self.excess) + abs(shift)) * phi + self._degree * spread
        return bool((phi > 0).all() and (self.times(phi, shift) > ROUNDING * size).all())

    @cached_property
    def _inverse_pivots(self) -> Floats:
        """An incomplete Cholesky factorisation of Z − σI, at about the highest σ for which there is one.

        On a forest it is exact, so that σ is λ_min. Elsewhere σ is above λ_min, so a lower one is used.
        """
        is_forest = np.diff(self._links[0]).max() <= 1
        pivots, least = np.empty_like(self.excess), float(self.excess.min())
        floor = low = least - 1e-9 * (abs(least) or float(self.diagonal.min()))
        high = float(min(self.diagonal.min(), self.excess.mean()))
        while high - low > (1e-9 if is_forest else 1e-3) * max(abs(high), abs(floor)):
            middle = (low + high) / 2
            factorises = _factorise(*self._links, self.excess, middle, pivots)
            low, high = (middle, high) if factorises else (low, middle)
        _factorise(*self._links, self.excess, low if is_forest else floor + 0.8 * (low - floor), pivots)
        return pivots


@compiled
def _times(starts: Ints, later: Ints, weights: Floats, excess: Floats, shift: float, x: Floats) -> Floats:
    y = np.zeros(len(x))
    for i in range(len(x)):
        total = (excess[i] - shift) * x[i]
        for k in range(starts[i], starts[i + 1]):
            flow = weights[k] * (x[i] - x[later[k]])
            total += flow
            y[later[k]] -= flow
        y[i] += total
    return y


@compiled
def _factorise(starts: Ints, later: Ints, weights: Floats, excess: Floats, shift: float, out: Floats) -> bool:
    """Fill `out` with the inverse pivots of Z − shift·I, dropping all fill. False if one is not positive."""
    out[:] = 0
    for i in range(len(out)):
        # The pivot is left + ahead. They are kept apart, or a slow leak in `left` would be lost to rounding.
        left, ahead = out[i] + (excess[i] - shift), 0.0
        for k in range(starts[i], starts[i + 1]):
            ahead += weights[k]
        if not left + ahead > 0:
            return False
        out[i] = 1 / (left + ahead)
        for k in range(starts[i], starts[i + 1]):
            out[later[k]] += weights[k] * (left + (ahead - weights[k])) * out[i]
    return True


@compiled
def _substitute(starts: Ints, later: Ints, weights: Floats, inverse_pivots: Floats, right: Floats) -> Floats:
    y = right.copy()
    for i in range(len(y)):
        y[i] *= inverse_pivots[i]
        for k in range(starts[i], starts[i + 1]):
            y[later[k]] += weights[k] * y[i]
    for i in range(len(y) - 1, -1, -1):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * y[later[k]]
        y[i] += total * inverse_pivots[i]
    return y
