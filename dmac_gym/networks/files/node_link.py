"""The node-link JSON of networkx and D3. Read directly, since a networkx graph loses the order."""

import os
from collections.abc import Iterator
from typing import Any

from dmac_gym._storage import PathLike
from dmac_gym.networks.builder import GraphBuilder
from dmac_gym.networks.topology import Topology


def topology_from_node_link(record: dict[str, Any], path: PathLike) -> Topology:
    keys = [key for key in ("edges", "links") if key in record]
    if len(keys) != 1:
        raise ValueError(f'the JSON has {"both" if keys else "neither"} of "edges" and "links"; give one')
    builder = GraphBuilder(os.fspath(path))
    for index, (where, node) in enumerate(_objects(record, "nodes")):
        label = _label(where, node, "id") if "id" in node else str(index)
        builder.add_node(where, label, node)
    for where, edge in _objects(record, keys[0]):
        builder.add_edge(where, _label(where, edge, "source"), _label(where, edge, "target"), edge)
    return builder.build()


def _objects(record: dict[str, Any], key: str) -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(record[key], list):
        raise ValueError(f'"{key}" is {record[key]!r:.60}; make it a list of objects')
    for index, item in enumerate(record[key]):
        if not isinstance(item, dict):
            raise ValueError(f"{key}[{index}] is {item!r:.60}; make it an object, as node_link_data does")
        yield f"{key}[{index}]", item


def _label(where: str, item: dict[str, Any], key: str) -> str:
    value = item.get(key)
    if isinstance(value, dict):  # D3 replaces a link's ends by the nodes themselves
        value = value.get("id")
    if value is None:
        raise ValueError(f'{where}: {item!r:.80} has no "{key}"; give it one')
    # A list was a tuple in the graph, as the nodes of a grid are.
    return repr(value).replace("[", "(").replace("]", ")") if isinstance(value, list) else str(value)
