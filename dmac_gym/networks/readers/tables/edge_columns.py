"""Where an edge list starts, and which columns hold its ends.

The user's `columns` decides, then a header's names, then the fields. What is still in doubt is refused.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from dmac_gym.networks.labels import counts_up, is_integer, number
from dmac_gym.networks.readers.tables.ends import DAMAGED_MATRIX, named_ends, names_plainly, unnamed_ends
from dmac_gym.networks.readers.tables.fields import Names, Places, Row, Table, n_filled

_MAX_TITLES = 10


@dataclass(frozen=True)
class EdgeColumns:
    start: int  # the first row of edges
    ends: Places
    width: int
    header: Row | None


def find_edge_columns(table: Table, places: Places | None, names: Names | None) -> EdgeColumns:
    if places and max(places) >= table.width:
        raise ValueError(f"columns={places} is past the table's {table.width} columns; count them from 0")
    if found := find_header(table, names):
        index, ends = found
        if names or not _is_an_edge(table, index, ends, ends_given=bool(places)):
            return _under_header(table, index, ends, places)
    if names and not (places := named_ends(table.remark, names)):
        raise ValueError(f"no header has both of columns={names}; the first row is {table.head[0][1]!r:.120}")
    if not places and _is_damaged_matrix(table.head):
        raise ValueError(DAMAGED_MATRIX)
    start = 1 if table.has_header else _skip_titles(table, ends_given=bool(places))
    header = table.head[start - 1] if start and len(table.head[start - 1][1]) == table.width else None
    if header and not table.has_header and all(map(is_integer, header[1])):  # the counts of nodes and edges
        header = None
    ends = places or unnamed_ends(table, start, header)
    if not (header or names) and _is_unknown_header(table, start, ends, ends_given=bool(places)):
        _report_skipped(table, header := table.head[start])
        start += 1
    return EdgeColumns(start, ends, len(table.head[start if start < len(table.head) else 0][1]), header)


def find_header(table: Table, names: Names | None = None) -> tuple[int, Places] | None:
    """The row that names both ends, and their columns."""
    for index, (_, fields) in enumerate(table.head[:1] if table.has_header else table.head):
        # Split at spaces, a title such as "Pipes from north to south" has the words of a header.
        if table.spaced and len(fields) > table.width + 1:
            continue
        ends = named_ends(fields, names)
        if ends and not any(_touches_a_later_row(table.head, above, ends) for above in range(index)):
            # Below the file's own header, a row of names that recur is an edge.
            under_one = names and any(named_ends(above) for _, above in table.head[:index])
            return None if under_one and _recurs(fields, ends, table.head[index + 1 :]) else (index, ends)
    return None


def _is_damaged_matrix(head: list[Row]) -> bool:
    """Whether one of the first rows has the names that stand down the side, above nothing but numbers."""
    if len(head) == 1 and not (top := head[0][1])[0]:  # the header alone
        return n_filled(top) > 2 and all(number(field) is None for field in top)
    for index, (_, top) in enumerate(head[:_MAX_TITLES]):
        below = [fields for _, fields in head[index + 1 :]]
        names = {field for field in top[1:] if field and number(field) is None}
        shared = names & {fields[0] for fields in below}
        if len(shared) > 1 and all(number(field or "0") is not None for row in below for field in row[1:3]):
            return True
    return False


def _under_header(table: Table, index: int, ends: Places, places: Places | None) -> EdgeColumns:
    (line, names), body = table.head[index], [fields for _, fields in table.head[index + 1 :]]
    for row in table.head[:index]:
        if n_filled(row[1]) >= n_filled(names):
            _report_skipped(table, row)
    if body and all(len(fields) == len(names) + 1 for fields in body):  # R gives its row names no heading
        numbered = body[0][0] == "1" and counts_up([fields[0] for fields in body])
        weighted = any(not is_integer(fields[ends[1] + 1]) and is_integer(fields[ends[1]]) for fields in body)
        if places or (numbered and not weighted):
            names, ends = ["", *names], (ends[0] + 1, ends[1] + 1)
    start, ends = index + 1, places or ends
    if body and _gives_units(body[0], ends):
        table.report(f"line {table.head[start][0]} is skipped as a row of units")
        start += 1
    return EdgeColumns(start, ends, len(names), (line, names))


def _gives_units(fields: list[str], ends: Places) -> bool:
    """Whether this is a row of units. Labels have no unit, so both ends hold a blank, a dash or [-]."""
    marks = {fields[end] for end in ends if end < len(fields)}
    blank = len(marks) == 1 and re.fullmatch(r"[-–—()]*|\[.*\]", marks.pop())
    return bool(blank) and not re.search(r"\d", fields[0]) and all(number(field) is None for field in fields)


def _is_an_edge(table: Table, index: int, ends: Places, *, ends_given: bool) -> bool:
    """Whether what looks like a header is an edge, between nodes with names such as u and v."""
    (line, fields), below = table.head[index], table.head[index + 1 :]
    if table.has_header or names_plainly(fields, ends):
        return False
    if _is_above_numbers(fields, below) or not _recurs(fields, ends, below):
        return False
    if not ends_given:
        raise _header_or_edge(line, fields, ends, f"columns={ends}")
    return True


def _skip_titles(table: Table, *, ends_given: bool) -> int:
    """The first row below any titles, counts of nodes and edges, and obvious header."""
    head, start = table.head, 0
    while start < min(_MAX_TITLES, len(head) - 1):
        (line, fields), below = head[start], head[start + 1 :]
        if _is_counts(table, start, ends_given=ends_given):
            table.report(
                f"line {line} is skipped as the counts of nodes and edges; "
                "if it is an edge, give columns=(0, 1)"
            )
        elif len(fields) > 2 and not fields[0] and all(fields[1:3]) and all(row[0] for _, row in below):
            return start + 1  # the blank corner above an index
        elif _is_title(fields, below, table.width):
            _report_skipped(table, head[start])
        else:
            break
        start += 1
    return start


def _is_counts(table: Table, index: int, *, ends_given: bool) -> bool:
    """Whether a row gives the numbers of nodes and edges, as the first row of a benchmark file does."""
    (line, fields), following = table.head[index], table.head[index + 1][1]
    like_an_edge = len(fields) == table.width
    if len(fields) > 3 or not all(map(is_integer, fields)) or (like_an_edge and ends_given):
        return False
    counts, n_edges = list(map(int, fields)), sum(len(row) > 1 for _, row in table.rows(index + 1))
    if like_an_edge and (n_edges not in counts or len({*counts}) > 2):
        return False
    nodes = {field for _, row in table.rows(index + 1) for field in row[:2]}
    if not like_an_edge:
        return n_edges in counts or len(nodes) in counts
    # An edge has these numbers by chance where the list is very short, or is a chain that counts down.
    by_chance = nodes & {*fields} and (n_edges < 3 or following[:2] == [fields[1], str(counts[1] - 1)])
    counts.remove(n_edges)
    if by_chance:
        if counts[0] == len(nodes):
            table.report(f"line {line} is read as an edge; if it holds counts, start it with '# '")
        return False
    # The count may include nodes that no edge touches.
    highest = max((int(node) for node in nodes if is_integer(node)), default=len(nodes))
    return counts[0] == len(nodes) or (n_edges >= 10 and counts[0] >= highest)


def _is_title(fields: list[str], below: list[Row], width: int) -> bool:
    if {field for _, row in below for field in row[:2] if field}.intersection(fields):
        return False
    misshapen = n_filled(fields) < 2 or len(fields) != width
    return misshapen or (bool(fields[0]) and _is_above_numbers(fields, below))


def _is_above_numbers(fields: list[str], below: list[Row]) -> bool:
    """Whether a row of words stands above a column of numbers, or of ids such as P1, P2."""
    columns = list(zip(*(row for _, row in below if len(row) == len(fields)), strict=True))
    if not columns or any(number(field) is not None for field in fields):
        return False
    if len(fields) > 2 and len(columns[0]) > 1 and counts_up(columns[0]) and "0" not in _pattern(fields[0]):
        return True
    return any(name and None not in map(number, column) for name, column in zip(fields, columns, strict=True))


def _is_unknown_header(table: Table, index: int, ends: Places, *, ends_given: bool) -> bool:
    """Whether the first row is a header of unknown names: they neither recur nor resemble the labels."""
    line, fields = table.head[index]
    below = [row for _, row in table.head[index + 1 :] if len(row) > max(ends)]
    if len(fields) <= max(ends) or not all(labels := [fields[end] for end in ends]) or not below:
        return False
    others = {row[end] for row in below for end in ends}
    alike = set(map(_pattern, labels)).intersection(map(_pattern, others))
    lettered = len("".join(labels)) == 2 and min(labels) < min(others)  # a,b above c,d, but not x,y
    if alike and (ends_given or lettered or "0" in "".join(alike)):
        return False
    if _recurs(fields, ends, table.rows(index + 1)):
        return False
    numbered = fields == [str(k) for k in range(len(fields))]  # as pandas heads columns that have no names
    if numbered or (ends_given and "0" not in _pattern("".join(labels))):
        return True
    raise _header_or_edge(line, fields, ends, f"columns={ends}" if alike else "a header above it")


def _pattern(label: str) -> str:
    """A pattern that labels of one kind share, such as J1 and J20, or Lund and Dalby. Digits become 0."""
    if any(map(str.isdigit, label)):
        return re.sub(r"[-+]?\d+", "0", label) if number(label) is None else "0"
    return f"{len(label) > 1} {label.islower()} {label.isupper()}"


def _recurs(fields: list[str], ends: Places, rows: Iterable[Row]) -> bool:
    """Whether one of this row's two ends is an end in `rows` too."""
    labels = {fields[end] for end in ends}
    return any(len(row) > max(ends) and (row[ends[0]] in labels or row[ends[1]] in labels) for _, row in rows)


def _touches_a_later_row(head: list[Row], index: int, ends: Places) -> bool:
    """Whether the row shares a node with a later one, which makes it an edge and not a title."""
    fields = head[index][1]
    whole = len(fields) == len(head[-1][1]) > max(ends) and all(fields[end] for end in ends)
    return whole and _recurs(fields, ends, head[index + 1 :])


def _header_or_edge(line: int, fields: list[str], ends: Places, if_an_edge: str) -> ValueError:
    return ValueError(
        f"line {line}: {fields!r:.80} could be a header or an edge; if it is a header, name the ends, as in "
        f"columns={fields[ends[0]][:30], fields[ends[1]][:30]}, and if it is an edge, give {if_an_edge}"
    )


def _report_skipped(table: Table, row: Row) -> None:
    table.report(
        f"line {row[0]}: {' '.join(row[1]).strip()!r:.60} is skipped as a title or header; "
        "if it is an edge, put a header such as source,target above it"
    )
