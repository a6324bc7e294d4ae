"""A graph that has no candidates yet: what generators and readers produce."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import notify
from dmac_gym.networks.limits import check_size

TWO_WAY = ("merge", "keep")


@dataclass(frozen=True)
class Topology:
    n_nodes: int
    edges: Ints  # (E, 2)
    labels: Sequence[str] | None = None
    positions: Floats | None = None  # (N, 2)
    names: Sequence[str] | None = None  # a second name for each node, by which candidates may be given
    two_way: str | None = None  # what opposite edges mean, where the format itself says so


def adjacency(edges: Ints, n_nodes: int, *, one_way: bool = False) -> Any:
    """A `csr_array` of how many edges join two nodes. `one_way` counts only those from row to column."""
    from scipy.sparse import csr_array

    ends = edges.T.astype(np.int32)  # SciPy's graph routines take no other
    counts = csr_array((np.ones(len(edges)), tuple(ends)), shape=(n_nodes, n_nodes))
    return counts if one_way else counts + counts.T


def tidy(graph: Topology, origin: str, two_way: str | None) -> Topology:
    """Drop self-loops, and merge or keep opposite edges. Whatever is chosen for the user gets a notice."""
    check_size(graph.n_nodes, len(graph.edges))
    loops = graph.edges[:, 0] == graph.edges[:, 1]
    edges = graph.edges[~loops]
    if not len(edges):
        raise ValueError("no edges join two nodes, so there is nothing to control; give at least one")
    if loops.any():
        node = graph.edges[loops.argmax(), 0]
        label = graph.labels[node] if graph.labels else str(node)
        notify(f"{origin}: dropped {loops.sum():,} self-loop(s), the first at {label!r}; they move nothing")
    returns = _second_of_each_opposite_pair(edges, graph.n_nodes)
    two_way = two_way or graph.two_way
    if len(returns) and (two_way or _merge_or_keep(len(returns), len(edges), origin)) == "merge":
        edges = np.delete(edges, returns, axis=0)
    return replace(graph, edges=edges)


def _merge_or_keep(pairs: int, n_edges: int, origin: str) -> str:
    """Most edges of a street graph are listed both ways. In a pipe network only a few parallel pipes are."""
    found = f"{2 * pairs:,} of the {n_edges:,} edges join the same nodes in both directions"
    if 2 * pairs > n_edges / 2:
        notify(f"{origin}: {found}, so each pair is read as one edge; two_way='keep' keeps both")
        return "merge"
    if 2 * pairs > n_edges / 3 and pairs >= 10:
        raise ValueError(
            f"{found}, which is neither most nor a few; give two_way='merge' if such a pair is one pipe, "
            "or two_way='keep' if it is two"
        )
    notify(f"{origin}: {found}, and are kept as twin pipes; two_way='merge' makes each pair one edge")
    return "keep"


def _second_of_each_opposite_pair(edges: Ints, n_nodes: int) -> Ints:
    """The index of the later edge in each pair. The k-th edge from s to t pairs with the k-th from t to s."""
    order = (edges @ [n_nodes, 1]).argsort(kind="stable")
    forward, backward = edges[order] @ [n_nodes, 1], edges[order] @ [1, n_nodes]
    rank = np.arange(len(edges)) - forward.searchsorted(forward)
    place = forward.searchsorted(backward) + rank
    paired = np.flatnonzero(np.append(forward, -1)[np.minimum(place, len(edges))] == backward)
    edge, opposite = order[paired], order[place[paired]]
    return edge[edge > opposite]
