"""Recorded disturbances: a row per step, a column per node, and perhaps columns of times."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.networks.labels import as_integer, as_seen, is_integer, names_time, number
from dmac_gym.networks.matching import match_nodes
from dmac_gym.networks.readers.tables.fields import NO_NUMBER, SPREADSHEET_ERROR, Row, Table

_DATE_OR_CLOCK = re.compile(r"\d+([-/.])\w+\1\d+|\d:\d\d").search
_IN_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?").fullmatch


def read_recording(table: Table, labels: Sequence[str]) -> Floats:
    """`(steps, N)`, with the columns in the order of `labels`."""
    spellings = Counter(as_seen(label).casefold() for label in labels)
    known = {key: label for label in labels if spellings[key := as_seen(label).casefold()] == 1}
    known |= {as_seen(label): label for label in labels}
    start, (line, header) = _find_header(table, known, len(labels))
    rows = list(table.rows(start))
    if rows and _gives_units(rows[0][1], timed=any(map(names_time, header))):
        table.report(f"line {rows.pop(0)[0]} is skipped as a row of units")
    if not rows:
        raise ValueError(f"there are no rows below the header in line {line}; give one for each step")
    if all(len(cells) == len(header) + 1 and cells[-1] for _, cells in rows):
        header = ["", *header]  # R gives its row names no heading
    for at, cells in rows:
        if any(cells[len(header) :]):
            raise ValueError(
                f"line {at} has {len(cells)} cells under {len(header)} headings; give every column a "
                "heading, and put quotes around a cell that holds the separator"
            )
        cells += [""] * (len(header) - len(cells))
    columns = _without_times(table, header, rows, known)
    keys = [(f"line {line}, column {k + 1}", _node(header[k], known) or header[k]) for k in columns]
    columns = [columns[k] for k in match_nodes("columns", keys, labels)]
    return _values([(at, [cells[k] for k in columns]) for at, cells in rows], labels)


def _node(cell: str, known: dict[str, str]) -> str | None:
    """The label that a heading stands for. Its letter case is free, where that leaves no doubt."""
    return known.get(as_seen(cell)) or known.get(as_seen(cell).casefold()) or known.get(as_integer(cell))


def _find_header(table: Table, known: dict[str, str], n_nodes: int) -> tuple[int, Row]:
    """The first row of values, and the row that names most nodes. Labels may be numbers, like the values."""
    choices = [(0, (table.head[0][0] - 1, table.remark))]
    for index, row in enumerate(table.head):
        choices.append((index + 1, row))
        if sum(number(cell) is not None for cell in row[1]) >= n_nodes:
            break
    counts = [len({cell for cell in cells if _node(cell, known)}) for _, (_, cells) in choices]
    start, (line, header) = choices[counts.index(max(counts))]
    numbers = [cell for cell in header if number(cell) is not None and as_seen(cell) not in known]
    transposed = max(counts) == 1 and counts.count(1) > 1
    if not max(counts) or transposed or not all(is_integer(as_integer(cell)) for cell in numbers):
        raise ValueError(
            f"no row holds the nodes' labels, such as {min(known.values())!r:.40}; the first is "
            f"{table.head[0][1]!r:.80}. Give a row per step, and a column per node under its label"
        )
    return start, (line, header)


def _gives_units(cells: list[str], *, timed: bool) -> bool:
    """A row of missing values is a step. Dashes alone are units only where a step would have its time."""
    words = [cell for cell in cells if cell.strip("-")]
    missing = any(NO_NUMBER.fullmatch(word) or SPREADSHEET_ERROR.fullmatch(word) for word in words)
    return (timed or bool(words)) and not missing and not any(re.match(r"[-+−.,]*\d", word) for word in words)


def _without_times(table: Table, header: list[str], rows: list[Row], known: dict[str, str]) -> list[int]:
    """The columns that are left for the nodes. Times go by their heading or, at the left, by their cells."""
    kept: list[int] = []
    times = []
    for k, name in enumerate(header):
        # A node named T does not take the column t, if it has one of its own.
        if (label := _node(name, known)) and (label == name or label not in header):
            kept.append(k)
            continue
        cells = [row[k] for _, row in rows]
        if names_time(name):
            times.append(cells)
        elif not kept and (all(map(_DATE_OR_CLOCK, cells)) or _first_uneven(cells) is None):
            if name:
                table.report(f"the column {name!r:.40} is no node, and is read as the times")
        elif name or any(cells):
            kept.append(k)
    if len(times) == 1 and (odd := _first_uneven(times[0])):
        table.report(
            f"line {rows[odd][0]}: the times do not rise evenly at {times[0][odd]!r:.40}; "
            "each row is played as one step, in the order of the file"
        )
    return kept


def _first_uneven(cells: list[str]) -> int | None:
    """The first time that is out of step. It is 0 if these are not times, and None if all are in step."""
    times = np.array(list(map(_time, cells)))
    if not np.isfinite(times).all():
        return 0
    steps = np.diff(times)
    odd = np.flatnonzero((steps <= 0) | ~np.isclose(steps, steps[:1], rtol=0.2))
    return int(odd[0]) + 1 if len(odd) else None


def _time(cell: str) -> float:
    if (value := number(cell)) is not None:
        return value
    if clock := re.fullmatch(r"(\d{1,9}):(\d\d)(?::(\d\d))?", cell):
        return int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)
    with suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(cell).timestamp()
    return math.nan


def _values(rows: list[Row], labels: Sequence[str]) -> Floats:
    with suppress(ValueError):  # NumPy reads plain numbers several times as fast
        if np.isfinite(plain_values := np.array([cells for _, cells in rows], dtype=np.float64)).all():
            return plain_values
    # Whether 1,234 is a fraction shows only in the table's other numbers, such as 0,5 or 1,234.5.
    found = {cell: _IN_THOUSANDS(cell) for _, cells in rows for cell in cells}
    plain = "".join(cell for cell, grouped in found.items() if not grouped)
    decimal_marks = {mark for mark in ".," if mark in plain}
    group_marks = {grouped[1] for cell, grouped in found.items() if grouped and number(cell) is None}
    values = np.empty((len(rows), len(labels)))
    for step, (line, cells) in enumerate(rows):
        for node, cell in enumerate(cells):
            value, mark = number(cell), grouped[1] if (grouped := found[cell]) else None
            if mark in group_marks - decimal_marks or (mark and value is None):
                value = number(cell.replace(str(mark), ""))
            elif mark and ({mark} != (decimal_marks or {"."}) or mark in group_marks):
                remedy = "it may be a fraction or thousands, so write numbers as in 1234.5 or 1234,5"
                raise _bad_cell(line, labels[node], cell, remedy)
            if value is None or not math.isfinite(value):
                remedy = "give a number, or 0 if nothing is added or taken"
                hint = "" if cell else "; if the line is a cell short, an earlier one may be missing"
                raise _bad_cell(line, labels[node], cell, remedy + hint)
            values[step, node] = value
    return values


def _bad_cell(line: int, label: str, cell: str, remedy: str) -> ValueError:
    content = f"{cell!r:.40}" if cell else "an empty cell"
    return ValueError(f"line {line}: node {label!r:.40} has {content}; {remedy}")
