"""Which columns of an edge list hold the two ends: by the names in a header, or else by the fields.

The two ends are drawn from one set of nodes, so their columns share labels, and they join those nodes
into one network. A column of ids or of weights does neither, except by chance.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations, product

import numpy as np

from dmac_gym.networks.labels import as_integer, counts_up, number
from dmac_gym.networks.readers.tables.fields import Names, Places, Row, Table, first_filled
from dmac_gym.networks.topology import adjacency

DAMAGED_MATRIX = "this looks like a damaged matrix; give matrix= to see where, or columns=(0, 1)"
_SEARCHED_COLUMNS = 6
_WELL_SHARED = 0.2

_PLAIN_PAIRS = [("source", "target"), ("from", "to")]
_PAIRS = [
    *_PLAIN_PAIRS,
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


def named_ends(fields: Sequence[str], given: Names | None = None) -> Places | None:
    """The columns whose headings are the `given` names, or by default one of the usual pairs."""
    plain = list(map(_plain, fields))
    if given:
        return _places(fields, [given]) or _places(plain, [map(_plain, given)])
    for affix in _AFFIXES:
        names = [re.sub(affix, "", name) for name in plain]
        from_to = [(name, f"to{name[4:]}") for name in names if name.startswith("from")]  # from_bus, to_bus
        if ends := _places(names, _PAIRS + from_to):
            return ends
    return None


def _places(names: Sequence[str], pairs: Iterable[Iterable[str]]) -> Places | None:
    for source, target in pairs:
        if source in names and target in names and source != target:
            return names.index(source), names.index(target)
    return None


def names_plainly(fields: Sequence[str], ends: Places) -> bool:
    """Whether these headings, unlike u and v, are never the labels of nodes."""
    return tuple(_plain(fields[end]) for end in ends) in _PLAIN_PAIRS


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def unnamed_ends(table: Table, start: int, header: Row | None) -> Places:
    if header and {"source", "target"}.intersection(map(str.lower, header[1])):
        raise ValueError(f"line {header[0]}: the header {header[1]!r:.80} names one end only; give columns=")
    if len(table.remark) == table.width and (ends := named_ends(table.remark)):
        return (0, 1) if ends == (1, 0) else ends  # a comment places the ends, but does not turn the edges
    rows = table.head[start:] or table.head
    first = min(first_filled(fields) for _, fields in rows)
    if header and table.width > first + 2 and _names_row_ids(header[1][first]):
        first += 1
    first = _first_end(table, start, first)
    return first, first + 1


def _names_row_ids(name: str) -> bool:
    """Whether a column under this heading holds the rows' own ids. An index has no heading."""
    return bool(_EDGE_ID.fullmatch(_plain(name))) and (not name or bool(_plain(name)) or name == "#")


def _first_end(table: Table, start: int, first: int) -> int:
    """The column of the sources: `first`, or a later one if ids come first. The targets are in the next."""
    full = [fields for _, fields in table.head[start:] if len(fields) >= table.width]
    columns = list(zip(*full, strict=False))[first : first + _SEARCHED_COLUMNS]
    if min(len(columns), len(full), table.width - 1) < 2:
        return first
    if len(columns) > 2 and _is_like_a_matrix(columns):
        raise ValueError(DAMAGED_MATRIX)
    kinds, shared = list(map(_kind, columns)), _shared(*columns[:2])
    if len(columns) > 2 and _is_distinct(columns[0]) and kinds[1] == kinds[2] != "fraction":
        if kinds[:2] == ["whole", "text"] and not shared:
            return _first_end(table, start, first + 1)
        if _starts_with_ids(table, start, first):
            return first + 1
    if not shared:
        if "fraction" in kinds[:2] or (kinds[0] != kinds[1] and _is_distinct(columns[0])):
            raise _doubt(first, first + 1)
        for (i, left), (j, right) in combinations(enumerate(columns), 2):
            named = kinds[i] == "text" or kinds[0] != kinds[1]
            if named and _shared(left, right) >= _WELL_SHARED and not any(map(str.__eq__, left, right)):
                raise _doubt(first + i, first + j)
    return first


def _is_like_a_matrix(columns: Sequence[Sequence[str]]) -> bool:
    """Whether zeros are spread over the columns as in a matrix. An edge list has them in few columns."""
    values = np.array([[number(field) for field in fields] for fields in columns], dtype=np.float64)
    zeros = (values == 0).mean(axis=1)
    if zeros[:2].min() >= 1 / 5 and zeros.mean() >= 1 / 3 and zeros[2:].any() and zeros[2:].min() < 1:
        return True
    return bool(np.isin(values[:2], (-1, 0, 1)).all()) and len({*zip(*columns[:2], strict=True)}) > 2


def _starts_with_ids(table: Table, start: int, first: int) -> bool:
    """Whether the columns fit `id, source, target` better than `source, target, weight`."""
    # The first rows of a long list may not touch each other, so this needs them all.
    rows = (fields[first : first + 3] for _, fields in table.rows(start) if len(fields) > first + 2)
    ids, second, third = zip(*rows, strict=True)
    if not _is_distinct(ids) or len(set(third)) == 1:
        return False
    if not (faults := _faults(ids, second)) and not counts_up(ids):
        return False
    faults_after_ids = _faults(second, third)
    shared, shared_after_ids = _shared(ids, second), _shared(second, third)
    # Where ids and nodes are both numbers they overlap by chance, so one fault proves nothing.
    if shared_after_ids >= _WELL_SHARED and faults > 3 * faults_after_ids + bool(shared):
        return True
    if (faults_after_ids < faults and shared_after_ids >= min(shared, _WELL_SHARED)) or (
        faults_after_ids <= faults and counts_up(ids) and (shared_after_ids or _is_distinct(third))
    ):
        raise _doubt(first + 1, first + 2)
    return False


def _faults(sources: Sequence[str], targets: Sequence[str]) -> int:
    """How unlike one network these edges are: self-loops count twice, and each further part once."""
    from scipy.sparse.csgraph import connected_components

    index: dict[str, int] = {}
    ends = np.array([[index.setdefault(field, len(index)) for field in side] for side in (sources, targets)])
    return int(2 * (ends[0] == ends[1]).sum() + connected_components(adjacency(ends.T, len(index)))[0] - 1)


def _kind(fields: Sequence[str]) -> str:
    values = [number(field) for field in fields if field]
    if not values or any(field.startswith("{") for field in fields):  # networkx's attributes
        return "none"
    if None in values:
        return "text"
    return "whole" if all(value is not None and value.is_integer() for value in values) else "fraction"


def _shared(left: Sequence[str], right: Sequence[str]) -> float:
    """The share of the two columns' labels that stand in both."""
    one, other = ({as_integer(field) for field in set(fields) if field} for fields in (left, right))
    return len(one & other) / max(1, len(one | other))


def _is_distinct(fields: Sequence[str]) -> bool:
    return len(set(fields)) == len(fields)


def _doubt(source: int, target: int) -> ValueError:
    other = "" if (source, target) == (0, 1) else f", or columns={source, target}"
    return ValueError(
        "nothing shows for certain which columns hold the edges' ends; give their names or places, "
        f"as in columns=(0, 1) for the first two{other}, or matrix= if this is a matrix"
    )
