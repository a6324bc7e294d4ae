"""GraphML. networkx reads the attributes; the order of nodes and edges, which it loses, is read here."""

import os
import warnings
from typing import NoReturn
from xml.parsers import expat

from dmac_gym._storage import PathLike
from dmac_gym.networks.builder import GraphBuilder
from dmac_gym.networks.files.text import read_text
from dmac_gym.networks.topology import Topology

_REQUIRED = {"node": ("id",), "edge": ("source", "target")}


def read_graphml(path: PathLike) -> Topology:
    import networkx as nx

    text = read_text(path)
    outline = _Outline(text)
    try:
        with warnings.catch_warnings(action="ignore"):  # about ports and untyped keys, which are not used
            graph = nx.parse_graphml(text.lstrip(), force_multigraph=True)
    except Exception as error:  # networkx lets every kind through on a damaged file
        raise ValueError(f"not valid GraphML ({error!s:.120}); export the graph again") from None
    builder = GraphBuilder(os.fspath(path))
    for where, node in outline.items["node"]:
        builder.add_node(where, node)
        builder.place(node, graph.nodes.get(node, {}))
    for where, source, target in outline.items["edge"]:
        parallel = graph.get_edge_data(source, target, default={}).values()
        builder.add_edge(where, source, target, next(iter(parallel), ()))
    return builder.build()


class _Outline:
    """The place and the required attributes of every node and edge, in the file's order."""

    def __init__(self, text: str) -> None:
        self.items: dict[str, list[tuple[str, ...]]] = {"node": [], "edge": []}
        self._open_tags: list[str] = []
        self._has_graph = False
        content = text.lstrip()  # XML allows nothing above its declaration
        self._lines_above = text.count("\n", 0, len(text) - len(content))
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda name: self._open_tags.pop()
        try:
            self._parser.Parse(content, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise ValueError(
                f"{self._where()}: not valid XML ({cause}); mend it or export it again"
            ) from None

    def _where(self) -> str:
        return f"line {self._lines_above + self._parser.CurrentLineNumber}"

    def _refuse_doctype(self, *declaration: object) -> NoReturn:
        raise ValueError(
            f"{self._where()}: a DOCTYPE is refused, as its entities can be of any size; remove it"
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, parent = name.rpartition(" ")[2], self._open_tags[-1] if self._open_tags else None
        self._open_tags.append(tag)
        if parent is None and tag != "graphml":
            raise ValueError(f"{self._where()}: this XML is <{tag:.40}>, not <graphml>; export it as GraphML")
        if parent == "graphml" and tag == "graph":
            if self._has_graph:
                raise ValueError(f"{self._where()}: a second graph starts here; keep one in each file")
            self._has_graph = True
        if parent == "graph" and tag in _REQUIRED:
            if missing := [key for key in _REQUIRED[tag] if key not in attributes]:
                raise ValueError(f"{self._where()}: the {tag} has no {missing[0]!r}; give it one")
            self.items[tag].append((self._where(), *(attributes[key] for key in _REQUIRED[tag])))
