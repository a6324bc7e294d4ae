"""The names that headers give to the two ends of an edge."""

import re
from collections.abc import Sequence
from itertools import product

PLAIN_PAIRS = [("source", "target"), ("from", "to")]
_PAIRS = [
    *PLAIN_PAIRS,
    *product(("source", "src", "origin"), ("destination", "dest", "dst", "sink")),
    ("start", "end"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("upstream", "downstream"),
    ("bus0", "bus1"),
    ("u", "v"),
    ("inlet", "outlet"),
    ("fbus", "tbus"),
    ("fnode", "tnode"),
    ("bus1", "bus2"),
    ("init", "term"),
    ("us", "ds"),
    ("src", "tgt"),
]
# "From node", "source_id" and "node_from" name the same column as "from" and "source".
_AFFIXES = (
    r"(?<=.)(node)?(id|name|label)?$",
    r"(?<=..)(node|junction|manhole|vertex|bus|station|tank|point)(id|name|no|number)?$",
    r"^(node|bus|id)(?=\D\D)",
    r"(?<=node)id(?=\d)|id$",
)
_EDGE_ID = re.compile(r"(pipe|link|conduit|branch|line|edge|arc)(id|name|no|number)?|unnamed0|")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def known_ends(fields: Sequence[str]) -> tuple[int, int] | None:
    for affix in _AFFIXES:
        names = [re.sub(affix, "", plain(field)) for field in fields]
        from_to = [(name, f"to{name[4:]}") for name in names if name.startswith("from")]  # from_bus, to_bus
        for source, target in _PAIRS + from_to:
            if source in names and target in names:
                return names.index(source), names.index(target)
    return None


def given_ends(fields: Sequence[str], given: Sequence[object]) -> tuple[int, int] | None:
    for spelling in (str, plain):
        names, (source, target) = list(map(spelling, fields)), (spelling(str(name)) for name in given)
        if source != target and source in names and target in names:
            return names.index(source), names.index(target)
    return None


def names_row_ids(name: str) -> bool:
    """Whether a column under this heading holds the rows' own ids. An index has no heading."""
    return bool(_EDGE_ID.fullmatch(plain(name))) and (not name or bool(plain(name)) or name == "#")
