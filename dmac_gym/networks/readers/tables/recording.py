"""Recorded disturbances: a row per step, a column per node, and perhaps columns of times."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym.networks.labels import as_integer, as_seen, is_integer, names_time, number
from dmac_gym.networks.matching import in_node_order, match_nodes
from dmac_gym.networks.readers.tables.fields import NO_NUMBER, SPREADSHEET_ERROR, Row, Table, n_filled
from dmac_gym.networks.readers.tables.times import Column, in_time_order, look_like_times
from dmac_gym.networks.text import naming

_STARTS_AS_NUMBER = re.compile(r"[-+−.,]*\d|\(\d[\d.,]*\)").match
_NEGATIVE = re.compile(r"^\((\d.*)\)$|^(\d.*)-$")  # accountants write -5 as (5) or 5-
_IN_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?").fullmatch
_WHERE = "to dmac_gym.recording, or after a comma behind the file's name"
_REMEDIES = (
    f"add them, or give missing=0 {_WHERE}",
    f"to leave the column out, give its heading as ignore= {_WHERE}; or use the network's labels",
)


def read_recording(
    table: Table, labels: Sequence[str], missing: float | None, span: slice, ignore: Sequence[str]
) -> Floats:
    """The steps in `span`, oldest first. A node with no column gets `missing`, unless that is None."""
    known = _spellings(labels)
    start, (line, header) = _find_header(table, known, len(labels), partial=missing is not None)
    rows = _below_headers(table, header, list(table.rows(start)))
    if not rows:
        raise ValueError(f"there are no rows below the header in line {line}; give one for each step")
    if all(len(fields) == len(header) + 1 and fields[-1] for _, fields in rows):
        header = ["", *header]  # R gives its row names no heading
    for at, fields in rows:
        if any(fields[len(header) :]):
            raise ValueError(
                f"line {at} has {len(fields)} cells under {len(header)} headings; give every column a "
                "heading, and put quotes around a cell that holds the separator"
            )
        fields += [""] * (len(header) - len(fields))
    columns, times = _split_columns(
        header, lambda k: [row[k] for _, row in rows], known, table.report, missing, ignore
    )
    keys = [(f"line {line}, column {k + 1}", _node(header[k], known) or header[k]) for k in columns]
    found = match_nodes("columns", keys, labels, partial=missing is not None, remedies=_REMEDIES)
    rows = [rows[k] for k in in_time_order(times, [f"line {at}" for at, _ in rows], table.report, span)]
    given = {node: columns[k] for node, k in enumerate(found) if k >= 0}
    rows = [(at, [fields[k] for k in given.values()]) for at, fields in rows]
    values = np.full((len(rows), len(labels)), missing, dtype=np.float64)
    values[:, list(given)] = read = _values(rows, [labels[node] for node in given])
    if not times and len(read) > 3 and read[-1].any() and np.allclose(read[-1], read[:-1].sum(0), atol=0):
        table.report(f"line {rows[-1][0]} is the sum of the rows above it; remove it if it is not a step")
    return values


def read_recorded_frame(
    frame: Any, origin: str, labels: Sequence[str], missing: float | None, span: slice, ignore: Sequence[str]
) -> Floats:
    """As `read_recording`, for a pandas frame, whose times may also be in its index."""
    if frame.ndim != 2:
        raise ValueError(f"{origin} has shape {frame.shape}; give a frame with a column for each node")

    def report(message: str) -> None:
        notify(f"{origin}: {message}")

    def as_text(values: Any) -> list[str]:
        return ["" if gone else str(value).strip() for value, gone in zip(values, values.isna(), strict=True)]

    # A heading that is not text, such as one of pandas' own numbers, never names times.
    header = [str(name) for name in frame.columns]
    known = {str(name): str(name) for name in frame.columns if not isinstance(name, str)} | _spellings(labels)
    columns, times = _split_columns(
        header, lambda k: as_text(frame.iloc[:, k]), known, report, missing, ignore
    )
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        # Numbers with no name are left over from sorting or filtering, and are not times.
        if names_time(name) or (index.dtype.kind not in "iuf" and look_like_times(as_text(index))):
            times.insert(0, (str(name or ""), as_text(index)))
    with naming(origin):
        rows = in_time_order(times, [f"row {k}" for k in range(len(frame))], report, span)
    kept = frame if len(columns) == len(header) else frame.iloc[:, columns]
    if names_time(frame.index.name):  # hours 0, 1, 2 must not be taken for the labels of nodes
        kept = kept.reset_index(drop=True)
    return in_node_order(origin, kept.iloc[rows], labels, missing, _REMEDIES)


def _spellings(labels: Sequence[str]) -> dict[str, str]:
    """The label for each way to write it. Letter case is free, unless it tells two labels apart."""
    uses = Counter(as_seen(label).casefold() for label in labels)
    known = {key: label for label in labels if uses[key := as_seen(label).casefold()] == 1}
    return known | {as_seen(label): label for label in labels}


def _node(field: str, known: dict[str, str]) -> str | None:
    return known.get(as_seen(field)) or known.get(as_seen(field).casefold()) or known.get(as_integer(field))


def _find_header(table: Table, known: dict[str, str], n_nodes: int, *, partial: bool) -> tuple[int, Row]:
    """Where the values start, and the header, which is the row above them that names most nodes."""
    choices = [(0, (table.head[0][0] - 1, list(table.remark)))]
    for index, row in enumerate(table.head):
        choices.append((index + 1, row))
        wide = (partial or names_time(row[1][0])) and n_filled(row[1]) >= table.width - 1
        n_numbers = sum(number(field) is not None for field in row[1])
        if n_numbers >= n_nodes or (wide and any(_node(field, known) for field in row[1])):
            break
    counts = [len({field for field in fields if _node(field, known)}) for _, (_, fields) in choices]
    start, (line, header) = choices[counts.index(max(counts))]
    numbers = [field for field in header if number(field) is not None and as_seen(field) not in known]
    transposed = max(counts) == 1 and counts.count(1) > 1
    if not max(counts) or transposed or not all(is_integer(as_integer(field)) for field in numbers):
        raise ValueError(
            f"no row holds the nodes' labels, such as {min(known.values())!r:.40}; the first is "
            f"{table.head[0][1]!r:.80}. Give a row per step, and a column per node under its label"
        )
    return start, (line, header)


def _gives_units(fields: list[str], *, timed: bool) -> bool:
    """Whether this is a row of units. Dashes alone may be missing values, unless the time is one too."""
    words = [field for field in fields if field.strip("-")]
    missing = any(NO_NUMBER.fullmatch(word) or SPREADSHEET_ERROR.fullmatch(word) for word in words)
    return (timed or bool(words)) and not missing and not any(map(_STARTS_AS_NUMBER, words))


def _below_headers(table: Table, header: list[str], rows: list[Row]) -> list[Row]:
    """The rows of values. Exports that are joined end to end each bring a header, units and notes."""
    exports: list[list[Row]] = [[]]
    names, order = [name.casefold() for name in header], None
    # Where every column's heading is a number, a row of values can look like the header.
    used = [name for _, row in rows[:1] for name, field in zip(header, row, strict=False) if name or field]
    numbered = all(number(name) is not None for name in used)
    for line, fields in rows:
        again = [field.casefold() for field in fields] if fields[0].casefold() in names else []
        if numbered and again == names:
            table.report(f"line {line} equals the header, but is played as a step; remove it if it is none")
        elif not numbered and sorted(again) == sorted(names):
            order = None if again == names else [again.index(name) for name in names]
            exports.append([])
            continue
        if order:
            fields = [fields[k] if k < len(fields) else "" for k in order] + fields[len(order) :]
        exports[-1].append((line, fields))
    for export in filter(None, exports):
        if _gives_units(export[0][1], timed=any(map(names_time, header))):
            table.report(f"line {export.pop(0)[0]} is skipped as a row of units")
        while export and len(header) > 1 and _is_note(export[-1][1]):
            table.report(f"line {export.pop()[0]} is skipped as a note")
    return [row for export in exports for row in export]


def _is_note(fields: list[str]) -> bool:
    return not any(fields[1:]) and _gives_units(fields, timed=False) and not look_like_times(fields[:1])


def _split_columns(
    header: list[str],
    column: Callable[[int], list[str]],
    known: dict[str, str],
    report: Callable[[str], None],
    missing: float | None,
    ignore: Sequence[str],
) -> tuple[list[int], list[Column]]:
    """The columns of nodes, and those of times. Left of the nodes, times may have any heading."""
    nodes: list[int] = []
    times: list[Column] = []
    ignored = [_node(name, _spellings(header)) for name in ignore]
    if None in ignored:
        name = ignore[ignored.index(None)]
        raise ValueError(f"ignore has {name!r:.40}, which heads no column; the headings are {header!r:.200}")
    for k, name in enumerate(header):
        if name in ignored:
            continue
        # Numbers right of the times may be a node's under a misspelt heading, which `missing` would hide.
        may_be_times = not nodes and not (missing is not None and times and any(map(number, column(k))))
        # If a node is named T and has its column T, a column t holds times.
        if (label := _node(name, known)) and (label == name or label not in header):
            nodes.append(k)
        elif names_time(name) or (may_be_times and look_like_times(column(k))):
            times.append((name, column(k)))
            if name and not names_time(name):
                report(f"the column {name!r:.40} is no node, and is read as the times")
        elif any(map(_STARTS_AS_NUMBER, column(k))):
            nodes.append(k)
        elif name or any(column(k)):
            report(f"column {k + 1}, {name!r:.40}, is no node and holds no numbers, so it is not read")
    return nodes, times


def _values(rows: list[Row], labels: Sequence[str]) -> Floats:
    every = [field for _, fields in rows for field in fields]
    every = [_NEGATIVE.sub(r"-\1\2", field) if field.endswith((")", "-")) else field for field in every]
    text = "\0".join(every).replace("−", "-")
    if "," in text and "." not in text and any("," in field and not _IN_THOUSANDS(field) for field in every):
        text = text.replace(",", ".")
    with suppress(ValueError):  # NumPy reads plain numbers several times as fast
        if np.isfinite(plain_values := np.array(text.split("\0"), dtype=np.float64)).all():
            return plain_values.reshape(len(rows), len(labels))
    # Whether 1,234 is a fraction shows only in the table's other numbers, such as 0,5 or 1,234.5.
    found = {field: _IN_THOUSANDS(field) for field in every}
    plain = "".join(field for field, grouped in found.items() if not grouped)
    decimal_marks = {mark for mark in ".," if mark in plain}
    group_marks = {grouped[1] for field, grouped in found.items() if grouped and number(field) is None}
    values = np.empty(len(every))
    for k, field in enumerate(every):
        line, label = rows[k // len(labels)][0], labels[k % len(labels)]
        value, mark = number(field), grouped[1] if (grouped := found[field]) else None
        if mark in group_marks - decimal_marks or (mark and value is None):
            value = number(field.replace(str(mark), ""))
        elif mark and ({mark} != (decimal_marks or {"."}) or mark in group_marks):
            remedy = "it may be a fraction or thousands, so write numbers as in 1234.5 or 1234,5"
            raise _bad_field(line, label, field, remedy)
        if value is None or not math.isfinite(value):
            hint = "" if field else "; if the line is a cell short, an earlier one may be missing"
            raise _bad_field(line, label, field, f"give a number, or 0 if nothing is added or taken{hint}")
        values[k] = value
    return values.reshape(len(rows), len(labels))


def _bad_field(line: int, label: str, field: str, remedy: str) -> ValueError:
    content = f"{field!r:.40}" if field else "an empty cell"
    return ValueError(f"line {line}: node {label!r:.40} has {content}; {remedy}")
