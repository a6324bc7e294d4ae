"""Builds a `Topology` from a source that lists its nodes and its edges, and keeps their order."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.topology import Topology

if TYPE_CHECKING:
    import networkx as nx

_WEIGHT_NAMES = {"weight", "value", "capacity"}
_NAME_KEYS = ("name", "Name", "label", "Label")


class GraphBuilder:
    """Add every node before the edges. `where` is the item's place in the source, for messages."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._index: dict[str, int] = {}
        self._names: list[str] = []
        self._ends: list[int] = []
        self._points: dict[str, tuple[float, float] | None] = {}
        self._edge_attributes: set[object] = set()

    def add_node(self, where: str, node: object, attributes: Mapping[str, Any] | None = None) -> None:
        label = str(node)
        if label in self._index:
            raise ValueError(f"{where}: the label {label!r:.60} names more than one node; give each its own")
        self._index[label] = len(self._index)
        attributes = attributes or {}
        name = next((attributes[key] for key in _NAME_KEYS if key in attributes), "")
        self._names.append(str(name).strip() or label)
        self.place(label, attributes)

    def place(self, node: object, attributes: Mapping[str, Any]) -> None:
        """Take a node's position from `pos`, or from `x` and `y`, if it has them."""
        if "pos" in attributes:
            self._points[str(node)] = _point(attributes["pos"])
        elif "x" in attributes and "y" in attributes:
            self._points[str(node)] = _point((attributes["x"], attributes["y"]))

    def add_edge(self, where: str, source: object, target: object, attributes: Iterable[object] = ()) -> None:
        for label in (str(source), str(target)):
            if label not in self._index:
                raise ValueError(
                    f"{where}: the edge ends at {label!r:.60}, which is not among the nodes; "
                    "add that node or correct the name"
                )
            self._ends.append(self._index[label])
        self._edge_attributes.update(attributes)

    def build(self) -> Topology:
        if weights := sorted(str(key) for key in self._edge_attributes if str(key).lower() in _WEIGHT_NAMES):
            notify(f"{self._origin}: edge weights ({', '.join(weights)}) are not used; every edge has gain b")
        edges = np.array(self._ends, dtype=np.int64).reshape(-1, 2)
        return Topology(len(self._index), edges, list(self._index), self._positions(), self._names)

    def _positions(self) -> Floats | None:
        if not self._points:
            return None
        for label in self._index:
            if self._points.get(label) is None:
                notify(f"{self._origin}: positions are not used, because node {label!r:.60} has no valid one")
                return None
        return np.array([self._points[label] for label in self._index])


def from_networkx(graph: "nx.Graph[Any]", origin: str) -> Topology:
    check_size(len(graph), graph.number_of_edges())
    builder = GraphBuilder(origin)
    for node, attributes in graph.nodes(data=True):
        builder.add_node(origin, node, attributes)
    for source, target, attributes in graph.edges(data=True):
        builder.add_edge(origin, source, target, attributes)
    return builder.build()


def _point(position: Any) -> tuple[float, float] | None:
    if isinstance(position, str):  # Graphviz writes "1,2!"
        position = position.strip("()[]! ").replace(",", " ").split()
    try:
        x, y = float(position[0]), float(position[1])
    except (TypeError, ValueError, LookupError, OverflowError):
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None
