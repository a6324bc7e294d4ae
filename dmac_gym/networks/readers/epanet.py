"""EPANET's `.inp` files. Only the topology and the coordinates are read."""

import re
from collections.abc import Iterator
from dataclasses import replace

from dmac_gym._support.checks import notify
from dmac_gym.networks.readers.builder import Edge, build_graph
from dmac_gym.networks.text import ENCODINGS, as_text, read_loose_text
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
    for where, section, fields in _records(path):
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
    return replace(graph, two_way="keep")


def _records(path: str) -> Iterator[tuple[str, str, list[str]]]:
    """The rows of the sections that are used. Titles and comments may hold any bytes."""
    text, encoding = read_loose_text(path)
    sections, lines = zip(*_used_lines(text, path), strict=True)
    if any(lines):
        used = as_text("\n".join(lines).encode(encoding), path, (*ENCODINGS, "latin_1"))
        for line, (section, content) in enumerate(zip(sections, used.split("\n"), strict=True), 1):
            if fields := [quoted or word for quoted, word in _FIELD.findall(content)]:
                yield f"line {line}", section, fields


def _used_lines(text: str, path: str) -> Iterator[tuple[str, str]]:
    """Each line's section, and the part of the line that is used, which may be empty."""
    section, unknown = "", None
    for line, content in enumerate(text.split("\n"), 1):
        content = content.partition(";")[0].rstrip("\0\x1a \t")
        if not content.strip():
            content = ""
        elif section.startswith("[END]"):
            notify(f"{path}: line {line} and all below it stand after [END], and are not read")
            return
        elif content.lstrip().startswith("["):
            section = "".join(content.split()).upper()
            known = section.startswith(_USED) or _UNUSED.match(section)
            unknown, content = None if known else f"line {line}: the section {content.strip()!a:.40}", ""
        elif unknown:
            notify(f"{path}: {unknown} is unknown, so its rows are not read; check its spelling")
            unknown = None
        yield section, content if section.startswith(_USED) else ""
