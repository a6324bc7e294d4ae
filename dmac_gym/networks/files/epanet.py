"""EPANET's `.inp` files. Only the topology and the coordinates are read."""

import os
import re
from collections.abc import Iterator

from dmac_gym._storage import PathLike
from dmac_gym.networks.builder import GraphBuilder
from dmac_gym.networks.files.text import read_text
from dmac_gym.networks.topology import Topology

_NODES = ("[JUNCTION", "[RESERVOIR", "[TANK")
_LINKS = ("[PIPE", "[PUMP", "[VALVE")
_FIELD = re.compile(r'"([^"]*)"|(\S+)')


def read_epanet(path: PathLike) -> Topology:
    builder = GraphBuilder(os.fspath(path))
    links = []  # a file may list them above their nodes
    for where, section, fields in _records(read_text(path)):
        if section.startswith(_NODES):
            builder.add_node(where, fields[0])
        elif section.startswith(_LINKS):
            if len(fields) < 3:
                raise ValueError(f"{where}: link {fields[0]!r:.60} lacks an end; give its ID and two nodes")
            links.append((where, fields[1], fields[2]))
        elif section.startswith("[COORDINATE"):
            builder.place(fields[0], {"pos": [field.replace(",", ".") for field in fields[1:]]})
        elif section.startswith("[CONDUIT"):
            raise ValueError(f"{where}: conduits belong to SWMM, not EPANET; export them as an edge list")
    if not links:
        raise ValueError("there are no [PIPES], [PUMPS] or [VALVES]; export the network from EPANET as .inp")
    for link in links:
        builder.add_edge(*link)
    # Every link is a piece of hardware, so two opposite pipes are two edges.
    return builder.build(merge_mirrored=False)


def _records(text: str) -> Iterator[tuple[str, str, list[str]]]:
    section = ""
    for line, content in enumerate(text.split("\n"), 1):
        fields = [quoted or word for quoted, word in _FIELD.findall(content.partition(";")[0])]
        if not fields:
            continue
        if fields[0].upper() == "[END]":
            return
        if content.lstrip().startswith("["):
            section = "".join(fields).upper()
        else:
            yield f"line {line}", section, fields
