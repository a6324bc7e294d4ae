"""GraphML. networkx's reader would lose the edges' order, and refuse files over data that we ignore."""

import re
from typing import Any, NoReturn
from xml.parsers import expat

from dmac_gym.networks.readers.builder import build_graph
from dmac_gym.networks.text import ENCODINGS, as_text, read_bytes
from dmac_gym.networks.topology import Topology

# Editors leave a declared "UTF-8" or "UTF-16" in place, whatever they save the file as.
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["'](?!(?i:utf))([\w.-]+)""")
_REQUIRED = {"node": ("id",), "edge": ("source", "target")}
_DOCTYPE = "a DOCTYPE is refused, as its entities can be of any size; remove it"
_YED_NODES = ("GenericNode", "ShapeNode", "SVGNode", "ImageNode")


def read_graphml(path: str) -> Topology:
    declared = _DECLARED.match(data := read_bytes(path))
    items = _Parser(as_text(data, path, [declared[1].decode()] if declared else ENCODINGS)).items
    return build_graph(path, items["node"], items["edge"])


class _Parser:
    """Every node and edge, in the file's order: its line, its id or its ends, and its data as text."""

    def __init__(self, text: str) -> None:
        self.items: dict[str, list[Any]] = {"node": [], "edge": []}
        self._key_names: dict[str, str] = {}
        # For each open element: its tag, the data of its node or edge, and the name of the data in its text.
        self._open: list[tuple[str | None, dict[str, str] | None, str | None]] = [(None, None, None)]
        self._has_graph = False
        content = text.lstrip()  # XML allows nothing above its declaration
        self._lines_above = text.count("\n", 0, len(text) - len(content))
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = lambda *declaration: self._refuse(_DOCTYPE)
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

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, (parent, data, _), data_name = name.rpartition(" ")[2], self._open[-1], None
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
            self.items[tag].append((self._where(), *map(attributes.get, _REQUIRED[tag]), data := {}))
        elif parent in _REQUIRED and tag == "data":
            data_name = self._key_names.get(key := attributes.get("key", ""), key)
        elif parent in _YED_NODES and tag == "NodeLabel":
            data_name = "label"
        elif parent in _YED_NODES and tag == "Geometry" and data is not None:
            data |= {axis: attributes.get(axis, "") for axis in "xy"}
        if data is not None and data_name:
            data[data_name] = ""
        self._open.append((tag, data, data_name))

    def _text(self, text: str) -> None:
        _, data, data_name = self._open[-1]
        if data is not None and data_name:
            data[data_name] += text
