"""EPANET's `.inp` files. Only the topology and the coordinates are read."""

import re
from collections.abc import Iterator
from dataclasses import replace

from dmac_gym._support.checks import notify
from dmac_gym.networks.readers.builder import Edge, build_graph
from dmac_gym.networks.text import read_loose_text, recode, refuse_control_characters
from dmac_gym.networks.topology import Topology

_NODES = ("[JUNCTION", "[RESERVOIR", "[TANK")
_LINKS = ("[PIPE", "[PUMP", "[VALVE")
_USED = (*_NODES, *_LINKS, "[COORDINATE", "[STATUS", "[CONDUIT")
_UNUSED = re.compile(
    r"\[(TITLE|TAG|DEMAND|PATTERN|CURVE|CONTROL|RULE|ENERGY|EMITTER|LEAKAGE|QUALITY|SOURCE|REACTION|MIXING"
    r"|ROUGHNESS|TIME|REPORT|OPTION|VERTICES|LABEL|BACKDROP)"
)
_FIELD = re.compile(r'"([^"]*)"|(\S+)')


def read_epanet(path: str) -> Topology:
    nodes, points, status = [], {}, dict[str, str]()
    links: list[Edge] = []
    for where, section, fields in _records(read_loose_text(path), path):
        if section.startswith(_NODES):
            nodes.append((where, fields[0]))
        elif section.startswith(_LINKS):
            if len(fields) < 3:
                raise ValueError(f"{where}: link {fields[0]!r:.60} lacks an end; give its ID and two nodes")
            links.append((where, fields[1], fields[2], {}))
            if section.startswith("[PIPE") and len(fields) > 6:
                status.setdefault(fields[0], fields[-1].upper())
        elif section.startswith("[STATUS"):
            status[fields[0]] = fields[-1].upper()
        elif section.startswith("[COORDINATE"):
            points[fields[0]] = [field.replace(",", ".") for field in fields[1:]]
        else:
            raise ValueError(f"{where}: conduits belong to SWMM, not EPANET; export them as an edge list")
    if not links:
        raise ValueError("there are no [PIPES], [PUMPS] or [VALVES]; export the network from EPANET as .inp")
    placed = ((where, label, {"pos": points.get(label)} if points else {}) for where, label in nodes)
    graph = build_graph(path, placed, links)
    for word, what in (("CLOSED", "closed link(s)"), ("CV", "pipe(s) with a check valve")):
        if found := [link for link, state in status.items() if state == word]:
            notify(f"{path}: {len(found):,} {what}, the first {found[0]!r:.40}, are read as ordinary edges")
    # Every link is a piece of hardware, so two opposite pipes are two edges.
    return replace(graph, labels=recode(graph.labels or [], path), two_way="keep")


def _records(text: str, path: str) -> Iterator[tuple[str, str, list[str]]]:
    """The rows of the sections that are used. Titles and comments may hold any bytes."""
    section, unknown = "", None
    for line, content in enumerate(text.split("\n"), 1):
        content = content.partition(";")[0].rstrip("\0\x1a \t")
        fields = [quoted or word for quoted, word in _FIELD.findall(content)]
        if not fields:
            continue
        if section.startswith("[END]"):
            notify(f"{path}: line {line} and all below it stand after [END], and are not read")
            return
        if content.lstrip().startswith("["):
            section = "".join(fields).upper()
            known = section.startswith(_USED) or _UNUSED.match(section)
            unknown = None if known else f"line {line}: the section {content.strip()!a:.40}"
        elif section.startswith(_USED):
            refuse_control_characters(content, line)
            yield f"line {line}", section, fields
        elif unknown:
            notify(f"{path}: {unknown} is unknown, so its rows are not read; check its spelling")
            unknown = None
