"""Where the edges are in a table: under which titles and header, and in which columns."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import product

from dmac_gym._checks import notify
from dmac_gym.networks.files.table import Row, Table, number
from dmac_gym.networks.labels import is_integer

_END_NAMES = [
    ("source", "target"),
    ("from", "to"),
    *product(("source", "src", "origin"), ("destination", "dest", "dst", "sink")),
    ("start", "end"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("upstream", "downstream"),
    ("bus0", "bus1"),
    ("u", "v"),
]
_MAX_TITLES = 10


@dataclass(frozen=True)
class EdgeColumns:
    start: int  # the first row of edges
    source: int
    target: int
    width: int
    header: Row | None


def find_edge_columns(table: Table, origin: str) -> EdgeColumns:
    """A guess that could cost an edge gets a notice."""
    head = table.head
    width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
    for index, (_, cells) in enumerate(head):
        # Between spaces, a title such as "Pipes from north to south" has the words of a header.
        ends = None if table.spaced and len(cells) > width + 1 else _named_ends(cells)
        if ends and not any(_shares_a_label(head, above, ends) for above in range(index)):
            _report_skipped([row for row in head[:index] if _filled(row[1]) >= _filled(cells)], origin)
            return EdgeColumns(index + 1, *ends, width=len(cells), header=head[index])
    return _find_unnamed_columns(head, width, origin)


def _find_unnamed_columns(head: list[Row], width: int, origin: str) -> EdgeColumns:
    start = 0
    while start < min(_MAX_TITLES, len(head) - 1) and _is_title(head, start, width):
        start += 1
    for line, cells in head[:start]:
        if len(cells) == width and {"source", "target"}.intersection(map(str.lower, cells)):
            raise ValueError(
                f"line {line}: the header {cells!r:.80} names one end only; use source and target"
            )
    _report_skipped(head[:start], origin)
    body = [cells for _, cells in head[start:]]
    first = min(next(column for column, cell in enumerate(cells) if cell) for cells in body)
    if _is_matrix(body):
        raise ValueError(
            f"line {head[start][0]}: this looks like an adjacency matrix; give one edge in each row, "
            "under a header such as source,target"
        )
    header = None
    # A column of row numbers shows by its blank name, or by the two columns of names after it.
    if len(body) > 1 and len(body[0]) > first + 2 and not body[0][first] and _counts_rows(body[1:], first):
        header, start, first = head[start], start + 1, first + 1
    elif len(body) > 1 and _counts_rows(body, first) and all(_has_names(cells, first + 1) for cells in body):
        first += 1
    return EdgeColumns(start, first, first + 1, width=len(body[0]), header=header)


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    names = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    # "From node", "source_id" and "FromNodeId" name the same column as "from" and "source".
    names = [re.sub(r"(?<=.)(node)?(id|name|label)?$", "", name) for name in names]
    from_to = [(name, f"to{name[4:]}") for name in names if name.startswith("from")]  # from_bus, to_bus
    for source, target in _END_NAMES + from_to:
        if source in names and target in names:
            return names.index(source), names.index(target)
    return None


def _shares_a_label(head: list[Row], index: int, ends: tuple[int, int]) -> bool:
    """Whether a row is an edge that touches a later one, which makes it no title."""
    cells = head[index][1]
    if len(cells) <= max(ends) or not all(cells[end] for end in ends):
        return False
    later = {row[end] for _, row in head[index + 1 :] for end in ends if end < len(row)}
    return len(cells) == len(head[-1][1]) and any(cells[end] in later for end in ends)


def _is_title(head: list[Row], index: int, width: int) -> bool:
    """Whether a row is unlike those below it, as a title or a header of unknown names is."""
    cells, below = head[index][1], [cells for _, cells in head[index + 1 :]]
    if {cell for row in below for cell in row[:2] if cell}.intersection(cells):
        return False
    if _filled(cells) < 2 or len(cells) != width:
        return True
    if not cells[0] or any(number(cell) is not None for cell in cells):
        return False
    full = [row for row in below if len(row) == width]
    return any(cells[k] and full and all(number(row[k]) is not None for row in full) for k in range(width))


def _is_matrix(rows: list[list[str]]) -> bool:
    """Whether these could be the first rows of a symmetric matrix with a zero diagonal."""
    size = len(rows)
    return 3 <= size <= min(map(len, rows)) and all(
        number(rows[i][i]) == 0 and rows[i][j] == rows[j][i] for i in range(size) for j in range(size)
    )


def _counts_rows(rows: list[list[str]], column: int) -> bool:
    """Whether a column holds row numbers, which a sorted or filtered table has in any order."""
    values = [cells[column] if column < len(cells) else "" for cells in rows]
    return all(map(is_integer, values)) and len(set(values)) == len(values)


def _has_names(cells: list[str], column: int) -> bool:
    return sum(bool(cell) and number(cell) is None for cell in cells[column : column + 2]) == 2


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _report_skipped(rows: list[Row], origin: str) -> None:
    for line, cells in rows:
        notify(
            f"{origin}: line {line}: {' '.join(cells).strip()!r:.60} is skipped as a title or header; "
            "if it is an edge, put a header such as source,target above it"
        )
