"""GML, parsed by networkx."""

import re
from dataclasses import replace

from dmac_gym._support.checks import notify
from dmac_gym.networks.readers.builder import build_graph
from dmac_gym.networks.text import read_text
from dmac_gym.networks.topology import Topology

_EDGE_KEY = re.compile(r'"[^"]*"|#.*|\b(edge)(?=\s*(?:#.*\n\s*)*\[)')


def read_gml(path: str) -> Topology:
    import networkx as nx

    # networkx reorders and turns edges, and refuses parallel ones. Renamed EDGE, they pass as plain data.
    text = _EDGE_KEY.sub(lambda match: "EDGE" if match[1] else match[0], read_text(path))
    try:
        graph = nx.parse_gml([line.rstrip() for line in text.split("\n")], label=None)
    except Exception as error:  # networkx raises errors of many types for a damaged file
        cause = re.sub(r"^(.*) at \((\d+), \d+\)$", r"line \2: \1", str(error), flags=re.DOTALL)
        raise ValueError(f"not valid GML ({cause:.120}); mend it or export it again") from None
    nodes = []
    for count, (node, data) in enumerate(graph.nodes(data=True), 1):
        graphics = data.get("graphics")  # where yEd and Gephi keep x and y
        nodes.append((f"node {count}", node, graphics | data if isinstance(graphics, dict) else data))
    listed, edges = graph.graph.get("EDGE", []), []
    for count, edge in enumerate(listed if isinstance(listed, list) else [listed], 1):
        if not isinstance(edge, dict) or not {"source", "target"} <= edge.keys():
            raise ValueError(f"edge {count}: {edge!r:.80} lacks an end; give it a source and a target")
        edges.append((f"edge {count}", edge["source"], edge["target"], edge))
    by_id = build_graph(path, nodes, edges)
    labels = [str(data.get("label", data.get("name", node))) for node, data in graph.nodes(data=True)]
    if len(set(labels)) < len(labels):
        notify(f"{path}: some nodes share a label, so all are named by their ids")
        return by_id
    return replace(by_id, labels=labels, names=by_id.labels if by_id.names == labels else by_id.names)
