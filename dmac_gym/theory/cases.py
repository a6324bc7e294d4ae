"""What may happen at a node in one step: the cases that a certificate must cover.

docs/proofs.md defines a case and P in "The bound for any estimates", and a mixture in the section after it.
"""

from typing import NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.networks import Network

HIGHER_SHARE = 0.1  # a mixture of two candidates has this weight on the higher


class Cases(NamedTuple):
    """Each array has one entry per case. Nodes that have no edge are left out of the numbering."""

    node: Ints
    estimate: Floats
    a: Floats  # the true a, or the next mixture's mean
    variance: Floats  # of the next mixture
    before: Ints  # the index of the P that holds before the step
    after: Ints  # the index of the P that holds after it


def any_estimate(network: Network) -> Cases:
    """The cases of any estimator: each estimate, with the lowest or the highest candidate as the true a."""
    linked = np.flatnonzero(network.degree)
    node, column = np.nonzero(np.arange(network.candidates.shape[1]) < network.n_candidates[linked, None])
    estimate = np.tile(network.candidates[linked[node], column], 2)
    a = np.concatenate([network.lowest[linked[node]], network.highest[linked[node]]])
    node = np.tile(node, 2)
    return Cases(node, estimate, a, np.zeros(len(a)), node, node)


def best_estimate(network: Network) -> Cases:
    """The cases of `minimax`: each estimate, with each next mixture. A node has one P per mixture."""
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
    """How many 2×2 blocks the nodes add to the program: one for each case and one for each P."""
    m = network.n_candidates.astype(float)
    return int(((m + 1) * m * (m + 1) / 2 if mixtures else 2 * m + 1).sum())


def _moves(count: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Per case, the indices of the estimate k, the next mixture's two candidates, and the two mixtures.

    The present mixture is the next one with weight moved onto k. A single candidate has `low == high`.
    """
    lows, highs = np.triu_indices(count)
    index = np.zeros((count, count), dtype=int)
    index[lows, highs] = index[highs, lows] = np.arange(len(lows))
    k, after = np.indices((count, len(lows))).reshape(2, -1)
    low, high = lows[after], highs[after]
    partner = np.where(k < high, high, low)
    return k, low, high, np.where((k == low) | (k == high), after, index[k, partner]), after
