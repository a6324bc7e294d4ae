"""Edge lists: a table with one edge in each row."""

from array import array

import numpy as np

from dmac_gym._support.arrays import Ints
from dmac_gym.networks.labels import as_integer, as_seen, find_lookalikes, is_integer, label_order
from dmac_gym.networks.readers.tables.edge_columns import EdgeColumns
from dmac_gym.networks.readers.tables.fields import NO_NUMBER, SPREADSHEET_ERROR, Table
from dmac_gym.networks.topology import Topology


def read_edge_list(table: Table, columns: EdgeColumns) -> Topology:
    labels, edges = _read_rows(table, columns)
    _report_unused_columns(table, columns)
    if not all(map(is_integer, labels)):
        if words := [label for label in labels if not is_integer(as_integer(label))]:
            _refuse_missing_ends(table, columns, words, len(labels))
            _report_doubtful_labels(table, columns, labels)
            return Topology(len(labels), edges, labels)
        names = list(map(as_integer, labels))
        if len(set(names)) == len(names):  # numpy.savetxt writes node 2 as 2.000e+00
            return Topology(len(labels), edges, labels, names=names)
        # A column that has held a NaN writes 2.0 where the other writes 2.
        merged, node = np.unique(names, return_inverse=True)
        labels, edges = merged.tolist(), node[edges]
    order = label_order(labels)
    return Topology(len(labels), order.argsort()[edges], [labels[node] for node in order.tolist()])


def _read_rows(table: Table, columns: EdgeColumns) -> tuple[list[str], Ints]:
    """The labels in order of first appearance, and the edges as indices into them."""
    labels: list[str] = []
    index: dict[str, int] = {}
    ends = array("q")
    for line, fields in table.rows(columns.start):
        # A label that holds the separator would shift the fields after it.
        if 1 < len(fields) != columns.width and (table.spaced or any(fields[columns.width :])):
            raise ValueError(
                f"line {line}: {fields!r:.80} is {len(fields)} cells where the table has {columns.width} "
                "columns; put quotes around a label that holds "
                f"{'a space' if table.spaced else 'the separator'}, "
                "start a comment with '# ', and give every column a heading"
            )
        for label in _ends(line, fields, columns):
            node = index.setdefault(label if label.isascii() else as_seen(label), len(labels))
            if node == len(labels):
                labels.append(label)
            ends.append(node)
    return labels, np.array(ends, dtype=np.int64).reshape(-1, 2)


def _ends(line: int, fields: list[str], columns: EdgeColumns) -> tuple[str, str]:
    first, second = columns.ends
    source, target = (fields[first], fields[second]) if len(fields) > max(first, second) else ("", "")
    if not source or not target:
        raise ValueError(
            f"line {line}: {fields!r:.80} lacks an end of its edge; give labels in columns "
            f"{first + 1} and {second + 1}, or start the line with '# '"
        )
    if "\n" in source or "\n" in target:
        raise ValueError(f"line {line}: a label in {fields!r:.80} runs over several lines; close its quote")
    if columns.header and fields == columns.header[1]:
        raise ValueError(f"line {line}: {fields!r:.80} repeats the header; remove it, or rename the columns")
    return source, target


def _refuse_missing_ends(table: Table, columns: EdgeColumns, words: list[str], n_labels: int) -> None:
    """A mark for a missing value would become a node that joins all the edges that lack an end."""
    marks = set(filter(SPREADSHEET_ERROR.fullmatch, words))
    if len(words) < n_labels / 2 and all(map(NO_NUMBER.fullmatch, words)):  # among names, NA may be one
        marks = set(words)
    for line, fields in table.rows(columns.start) if marks else ():
        if found := marks.intersection(_ends(line, fields, columns)):
            raise ValueError(
                f"line {line}: {min(found)!r} marks a missing end; give the node's label, or remove the row"
            )


def _report_unused_columns(table: Table, columns: EdgeColumns) -> None:
    ends = columns.ends
    if columns.header:
        unused = [f"{name!r:.30}" for k, name in enumerate(columns.header[1]) if name and k not in ends]
    else:
        rows = table.head[columns.start :]
        filled = {k for _, fields in rows for k, field in enumerate(fields) if field not in ("", "{}")}
        unused = [f"column {k + 1}" for k in sorted(filled.difference(ends))]
    if unused:
        table.report(
            f"the edges' ends are columns {ends[0] + 1} and {ends[1] + 1}, counted from 1; "
            f"edge weights and other columns ({', '.join(unused):.120}) are not used"
        )


def _report_doubtful_labels(table: Table, columns: EdgeColumns, labels: list[str]) -> None:
    if columns.header:
        line, names = columns.header
        if nodes := [names[end] for end in columns.ends if names[end] in labels]:
            table.report(
                f"line {line} is read as the header, though {nodes[0]!r} is also a node; "
                "if it is an edge, put a header of other names above it"
            )
    if pair := find_lookalikes(labels):
        table.report(f"{pair[0]!r:.60} and {pair[1]!r:.60} are two nodes; if not, spell them alike")
