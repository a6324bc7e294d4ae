"""What may happen at a node in one step: the cases that a certificate must cover.

docs/proofs.md has the proofs, in the same symbols.
"""

from typing import NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.networks import Network

HIGHER_SHARE = 0.1  # a mixture of two candidates has this weight on the higher


class Cases(NamedTuple):
    """One entry per case. Nodes are numbered among those that have an edge, and own one or more P each."""

    node: Ints
    estimate: Floats
    a: Floats  # the true a, or the next mixture's mean
    variance: Floats  # of the next mixture
    before: Ints  # which P holds before the step
    after: Ints  # and after it


def any_estimate(network: Network) -> Cases:
    """Every estimate, with the lowest or the highest candidate true. A node has one P."""
    linked = np.flatnonzero(network.degree)
    node, column = np.nonzero(np.arange(network.candidates.shape[1]) < network.n_candidates[linked, None])
    estimate = np.tile(network.candidates[linked[node], column], 2)
    a = np.concatenate([network.lowest[linked[node]], network.highest[linked[node]]])
    node = np.tile(node, 2)
    return Cases(node, estimate, a, np.zeros(len(a)), node, node)


def best_estimate(network: Network) -> Cases:
    """Every estimate, with every next mixture. A node has one P for each candidate and each pair of them."""
    linked = np.flatnonzero(network.degree)
    counts, groups, storages = network.n_candidates[linked], [], 0
    for count in np.unique(counts).tolist():
        nodes = np.flatnonzero(counts == count)
        values = np.sort(network.candidates[linked[nodes], :count])
        k, low, high, before, after = _moves(count)
        gap, mixtures = values[:, high] - values[:, low], after.max() + 1
        first = storages + mixtures * np.arange(len(nodes))[:, None]
        mean, variance = values[:, low] + HIGHER_SHARE * gap, HIGHER_SHARE * (1 - HIGHER_SHARE) * gap**2
        groups.append((nodes.repeat(len(k)), values[:, k], mean, variance, first + before, first + after))
        storages += mixtures * len(nodes)
    return Cases(*(np.concatenate(field, axis=None) for field in zip(*groups, strict=True)))


def count_blocks(network: Network, *, mixtures: bool) -> int:
    """The cases and the P's of all nodes, without making them."""
    m = network.n_candidates.astype(float)
    return int(((m + 1) * m * (m + 1) / 2 if mixtures else 2 * m + 1).sum())


def _moves(count: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Per case: the estimate k, the next mixture's two candidates, and the present and the next mixture.

    The present one is the next one, with weight moved onto k. A pure mixture has `low == high`.
    """
    lows, highs = np.triu_indices(count)
    index = np.zeros((count, count), dtype=int)
    index[lows, highs] = index[highs, lows] = np.arange(len(lows))
    k, after = np.indices((count, len(lows))).reshape(2, -1)
    low, high = lows[after], highs[after]
    kept = np.where(k < high, high, low)
    return k, low, high, np.where((k == low) | (k == high), after, index[k, kept]), after
