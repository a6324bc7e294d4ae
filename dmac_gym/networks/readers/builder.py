"""Builds a `Topology` from a source that lists its nodes and its edges, and keeps their order."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.checks import notify
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.topology import Topology

# Each has its place in the source, for messages; then its label, or those of its ends; then its attributes.
Node: TypeAlias = tuple[str, object, Mapping[str, Any]]
Edge: TypeAlias = tuple[str, object, object, Mapping[str, Any]]

_WEIGHT_NAMES = {"weight", "value", "capacity"}
_NAME_KEYS = ("name", "Name", "label", "Label")


def build_graph(origin: str, nodes: Iterable[Node], edges: Iterable[Edge]) -> Topology:
    index: dict[str, int] = {}
    names, points = [], {}
    for where, node, attributes in nodes:
        if (label := str(node)) in index:
            raise ValueError(f"{where}: the label {label!r:.60} names more than one node; give each its own")
        index[label] = len(index)
        name = next((attributes[key] for key in _NAME_KEYS if key in attributes), "")
        names.append(str(name).strip() or label)
        if "pos" in attributes:
            points[label] = _point(attributes["pos"])
        elif "x" in attributes and "y" in attributes:
            points[label] = _point((attributes["x"], attributes["y"]))
    ends, keys = [], set[object]()
    for where, source, target, attributes in edges:
        for label in (str(source), str(target)):
            if label not in index:
                raise ValueError(
                    f"{where}: the edge ends at {label!r:.60}, which is not among the nodes; "
                    "add that node or correct the name"
                )
            ends.append(index[label])
        keys.update(attributes)
    if weights := sorted(str(key) for key in keys if str(key).lower() in _WEIGHT_NAMES):
        notify(f"{origin}: edge weights ({', '.join(weights)}) are not used; every edge has gain b")
    if points and (unplaced := [label for label in index if not points.get(label)]):
        notify(f"{origin}: positions are not used, because node {unplaced[0]!r:.60} has no valid one")
        points = {}
    positions = np.array(list(points.values())) if points else None
    return Topology(len(index), np.array(ends, np.int64).reshape(-1, 2), list(index), positions, names)


def from_networkx(graph: Any, origin: str) -> Topology:
    check_size(len(graph), graph.number_of_edges())
    nodes = ((origin, node, data) for node, data in graph.nodes(data=True))
    edges = ((origin, source, target, data) for source, target, data in graph.edges(data=True))
    return build_graph(origin, nodes, edges)


def _point(position: Any) -> tuple[float, float] | None:
    if isinstance(position, str):  # Graphviz writes "1,2!"
        position = position.strip("()[]! ").replace(",", " ").split()
    try:
        x, y = float(position[0]), float(position[1])
    except (TypeError, ValueError, LookupError, OverflowError):
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None
