"""A graph that has no candidates yet: what generators and readers produce."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmac_gym._arrays import Floats, Ints
from dmac_gym._checks import notify
from dmac_gym.networks.limits import check_size


@dataclass(frozen=True)
class Topology:
    n_nodes: int
    edges: Ints  # (E, 2)
    labels: Sequence[str] | None = None
    positions: Floats | None = None  # (N, 2)


def tidy(graph: Topology, origin: str, *, merge_mirrored: bool = True) -> Topology:
    """Drop self-loops, and halve a list that gives every edge in both directions. Each gets a notice."""
    check_size(graph.n_nodes, len(graph.edges))
    loops = graph.edges[:, 0] == graph.edges[:, 1]
    edges = graph.edges[~loops]
    if not len(edges):
        raise ValueError("no edges join two nodes, so there is nothing to control; give at least one")
    if loops.any():
        node = graph.edges[loops.argmax(), 0]
        label = graph.labels[node] if graph.labels else str(node)
        notify(f"{origin}: dropped {loops.sum():,} self-loop(s), the first at {label!r}; they move nothing")
    if merge_mirrored and len(halved := _first_of_each_mirrored_pair(edges, graph.n_nodes)):
        notify(
            f"{origin}: every edge is given in both directions, so the {len(edges):,} are read as "
            f"{len(halved):,} undirected edges"
        )
        edges = halved
    return replace(graph, edges=edges)


def _first_of_each_mirrored_pair(edges: Ints, n_nodes: int) -> Ints:
    """Empty unless every edge has an opposite of its own."""
    forward, backward = edges @ [n_nodes, 1], edges @ [1, n_nodes]
    edge, opposite = forward.argsort(kind="stable"), backward.argsort(kind="stable")
    if not np.array_equal(forward[edge], backward[opposite]):
        return edges[:0]
    return edges[np.sort(edge[edge < opposite])]
