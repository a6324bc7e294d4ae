"""GraphML. It is read here, because networkx loses the order and refuses data that is not even used."""

import os
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from dmac_gym._storage import PathLike
from dmac_gym.networks.builder import GraphBuilder
from dmac_gym.networks.files.text import read_text
from dmac_gym.networks.topology import Topology

_REQUIRED = {"node": ("id",), "edge": ("source", "target")}
_YED_NODES = ("GenericNode", "ShapeNode", "SVGNode", "ImageNode")


def read_graphml(path: PathLike) -> Topology:
    items, builder = _Parser(read_text(path)).items, GraphBuilder(os.fspath(path))
    for node in items["node"]:
        builder.add_node(node.where, node.ids[0], node.data)
    for edge in items["edge"]:
        builder.add_edge(edge.where, edge.ids[0], edge.ids[1], edge.data)
    return builder.build()


@dataclass
class _Item:
    where: str
    ids: list[str]  # a node's id, or an edge's ends
    data: dict[str, str] = field(default_factory=dict)


class _Parser:
    """Every node and edge, in the file's order, with its data as text."""

    def __init__(self, text: str) -> None:
        self.items: dict[str, list[_Item]] = {"node": [], "edge": []}
        self._key_names: dict[str, str] = {}
        # For each open element: its tag, the item that it is part of, and the name of the data in its text.
        self._open: list[tuple[str | None, _Item | None, str | None]] = [(None, None, None)]
        self._has_graph = False
        content = text.lstrip()  # XML allows nothing above its declaration
        self._lines_above = text.count("\n", 0, len(text) - len(content))
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parser.StartElementHandler = self._start
        self._parser.CharacterDataHandler = self._text
        self._parser.EndElementHandler = lambda name: self._open.pop()
        try:
            self._parser.Parse(content, True)
        except expat.ExpatError as error:
            self._refuse(f"not valid XML ({expat.ErrorString(error.code)}); mend it or export it again")

    def _where(self) -> str:
        return f"line {self._lines_above + self._parser.CurrentLineNumber}"

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"{self._where()}: {cause}") from None

    def _refuse_doctype(self, *declaration: object) -> NoReturn:
        self._refuse("a DOCTYPE is refused, as its entities can be of any size; remove it")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, (parent, item, _), data_name = name.rpartition(" ")[2], self._open[-1], None
        if parent is None and tag != "graphml":
            self._refuse(f"this XML is <{tag:.40}>, not <graphml>; export it as GraphML")
        elif parent == "graphml" and tag == "key" and "attr.name" in attributes:
            self._key_names[attributes.get("id", "")] = attributes["attr.name"]
        elif parent == "graphml" and tag == "graph":
            if self._has_graph:
                self._refuse("a second graph starts here; keep one in each file")
            self._has_graph = True
        elif parent == "graph" and tag == "hyperedge":
            self._refuse("hyperedges are not pipes; join two nodes with each edge")
        elif parent == "graph" and tag in _REQUIRED:
            if missing := [key for key in _REQUIRED[tag] if key not in attributes]:
                self._refuse(f"the {tag} has no {missing[0]!r}; give it one")
            self.items[tag].append(item := _Item(self._where(), [attributes[key] for key in _REQUIRED[tag]]))
        elif parent in _REQUIRED and tag == "data":
            data_name = self._key_names.get(key := attributes.get("key", ""), key)
        elif parent in _YED_NODES and tag == "NodeLabel":
            data_name = "label"
        elif parent in _YED_NODES and tag == "Geometry" and item:
            item.data |= {axis: attributes.get(axis, "") for axis in "xy"}
        if item and data_name:
            item.data[data_name] = ""
        self._open.append((tag, item, data_name))

    def _text(self, text: str) -> None:
        _, item, data_name = self._open[-1]
        if item and data_name:
            item.data[data_name] += text
