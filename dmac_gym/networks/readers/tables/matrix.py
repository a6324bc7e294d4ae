"""Whether a table of numbers is a matrix or an edge list, and where a matrix has its labels."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.networks.labels import as_integer, number
from dmac_gym.networks.readers.matrices import Matrix, fitting_kinds, from_matrix
from dmac_gym.networks.readers.tables.fields import (
    SPREADSHEET_ERROR,
    TOTALS,
    Row,
    Table,
    first_filled,
    n_filled,
)
from dmac_gym.networks.topology import Topology

_WORDS = {"true": 1.0, "false": 0.0}
_NO_ENTRY = ("", "-", "NA")


def lists_edges(array: Any) -> bool:
    """Whether a two-dimensional NumPy array is an edge list."""
    height, width = array.shape
    if array.dtype.kind in "UO":
        return True
    if (height < width != 2) or width < 2 or _is_matrix(array):
        return False
    if height == width > 2:
        raise ValueError("it could be a matrix or an edge list; give matrix= or columns=(0, 1)")
    return True


def _is_matrix(values: Floats, *, beyond_doubt: bool = False) -> bool:
    """Whether these numbers are a matrix, and not edges whose ends are the first two columns."""
    matrix, ends = Matrix.of(values), values[:, :2].astype(np.float64)
    kinds, (height, width) = fitting_kinds(matrix), values.shape
    fractions = (ends % 1 != 0).any()
    symmetric = matrix.is_square() and np.array_equal(values, values.T)
    if height < 2 or (width < 3 and beyond_doubt):
        return False
    if kinds and (values < 0).any() and matrix.sums_to_zero():  # an incidence matrix or a Laplacian
        return True
    if width < 3:  # a matrix this narrow holds one or two edges
        is_incidence = height > width and "incidence" in kinds and values.max() == 1
        return bool(symmetric and fractions) or is_incidence
    if beyond_doubt or (symmetric and matrix.has_zero_diagonal()):
        return symmetric and matrix.has_zero_diagonal()
    empty = ~ends.any(axis=1)  # as edges, these rows would be self-loops at node 0
    if np.isin(values, (-1, 0, 1)).all() or (empty.sum() > 1 and empty.mean() >= 1 / 3):
        return True
    gaps = matrix.has_symmetric_pattern() and (matrix.row != matrix.column).sum() < height * (height - 1)
    if not (matrix.has_zero_diagonal() or gaps or (symmetric and fractions)):
        return False
    if fractions or empty.any() or (ends < 0).any():
        return True
    raise _doubt(values)


def read_matrix(table: Table, kind: str | None, *, beyond_doubt: bool) -> Topology | None:
    """The network in the table, or None if the table is no matrix and `kind` does not say that it is."""
    # The matrix starts at the first wide row. Its header may lack the empty field above the row labels.
    start = next(k for k, (_, fields) in enumerate(table.head) if _is_wide(fields, table.width))
    head = _aligned(table.head[start:], table.width)
    if not kind and not _may_be_matrix(head, table.width):
        return None
    rows = _aligned(list(table.rows(start)), table.width)
    if ragged := [line for line, fields in rows if len(fields) != len(rows[0][1])]:
        if not kind:
            return None
        raise ValueError(f"line {ragged[0]}: this row of the matrix differs in length from the first")
    # The same names along the top and down the side leave no doubt, unless they are pandas' own numbers.
    top, side = rows[0][1], [fields[0] for _, fields in rows]
    place = {label: k for k, label in enumerate(top) if k}
    named = number(top[0]) is None and len(top) == len(side) > 2 and sorted(place) == sorted(side[1:])
    if named:
        if not kind and re.fullmatch(TOTALS, last := side[-1], re.IGNORECASE):
            raise ValueError(
                f"{last!r} looks like sums; remove its row and column, or give matrix= if it is a node"
            )
        order = [0, *map(place.__getitem__, side[1:])]  # the columns, in the order of the rows
        top, rows = side, [(line, [fields[k] for k in order]) for line, fields in rows]
    certain = bool(kind) or (named and side[1:] != [str(k) for k in range(len(side) - 1)])
    values = np.array([_numbers(fields, blank=0 if named else np.nan) for _, fields in rows])
    text, has_corner = np.isnan(values), named or not top[0]
    has_top = bool(has_corner or table.has_header or text[0, 1:].any() or text[0, 0] > text[1:, 0].any())
    has_side = bool(has_corner or text[has_top:, 0].any())
    if text[has_top:, has_side:].any() or not text[has_top:, has_side:].size:
        if not certain:
            return None
        raise _not_a_number(rows[has_top:], has_side, _NO_ENTRY if named else ())
    down, across = _count_label_lines(values, has_top, has_side, kind)
    matrix = Matrix.of(block := values[down:, across:])
    errors = [(line, field) for line, fields in rows for field in filter(SPREADSHEET_ERROR.fullmatch, fields)]
    if errors and (certain or not (beyond_doubt or _is_plainly_edges(block))):
        line, code = errors[0]
        raise ValueError(f"line {line}: {code!r} is no entry of a matrix, but a spreadsheet's error; mend it")
    if not certain:
        if errors or not _is_matrix(block, beyond_doubt=beyond_doubt):
            return None
        if across > has_side and not matrix.is_square() and block.min() >= 0:
            raise _doubt(values)
    side, top = (list(map(as_integer, line)) for line in (side[down:], top[across:]))
    return from_matrix(matrix, table.origin, kind, side if across else None, top if down else None)


def _is_plainly_edges(values: Floats) -> bool:
    """Whether the first two columns are clearly ends, so that an error among the weights does no harm."""
    (height, width), ends = values.shape, values[:, :2]
    if height < 2 or width < 3 or Matrix.of(values).has_zero_diagonal() or (ends[:, 0] == ends[:, 1]).any():
        return False
    return bool(ends.min() >= 0 and ends.max() > 1 and not (ends % 1).any())


def _count_label_lines(values: Floats, has_top: bool, has_side: bool, kind: str | None) -> tuple[int, int]:
    """How many rows and columns hold labels. Numbers are labels if the rest is a matrix only without them."""
    top, side = values[0, has_side:], values[has_top:, 0]
    for down, across in product(_label_counts(has_top, top), _label_counts(has_side, side)):
        kinds = fitting_kinds(Matrix.of(values[down:, across:]))
        if kind in kinds if kind else kinds:
            return down, across
    return int(has_top), int(has_side)


def _is_wide(fields: list[str], width: int) -> bool:
    return len(fields) >= width - 1 and (n_filled(fields) > 1 or len(fields) == width < 3 or width < 2)


def _aligned(rows: list[Row], width: int) -> list[Row]:
    """The rows without empty columns at either side. A header that is a field short gets one at its left."""
    if len(rows[0][1]) == width - 1:
        rows = [(rows[0][0], ["", *rows[0][1]]), *rows[1:]]
    first = min(first_filled(fields) for _, fields in rows)
    stop = max(len(fields) - first_filled(reversed(fields)) for _, fields in rows)
    return [(line, fields[first:stop]) for line, fields in rows]


def _may_be_matrix(head: list[Row], width: int) -> bool:
    """A quick test that saves reading a long edge list twice: a tall matrix has entries of one size only."""
    if len(head) <= width + 1:
        return True
    inner = np.abs(_numbers([field for _, fields in head[1:] for field in fields[1:]], blank=0))
    return not np.isnan(inner).any() and len(np.unique(inner[inner > 0])) <= 1 and not inner.all()


def _numbers(fields: list[str], *, blank: float) -> Floats:
    """NaN where a field holds no finite number. An error counts as 0, so that it is not taken for a label."""
    try:
        values = np.array(fields, dtype=np.float64)
    except ValueError:
        fields = ["0" if SPREADSHEET_ERROR.fullmatch(field) else field for field in fields]
        found = [blank if text in _NO_ENTRY else _WORDS.get(text.lower(), number(text)) for text in fields]
        values = np.array(found, dtype=np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _label_counts(labelled: bool, line: Floats) -> Sequence[int]:
    """[1] if this first row or column holds labels, [0] if it does not, and both if it may."""
    could_be_labels = len(np.unique(line)) == len(line) > 2 and (line >= 0).all() and (line % 1 == 0).all()
    return [1] if labelled else [0, 1] if could_be_labels else [0]


def _not_a_number(rows: list[Row], first: int, allowed: Sequence[str]) -> ValueError:
    for line, fields in rows:
        for field, value in zip(fields[first:], _numbers(fields[first:], blank=np.nan), strict=True):
            if np.isnan(value) and field not in allowed:
                return ValueError(f"line {line}: {field!r:.40} is no entry of a matrix; write 0 for no edge")
    return ValueError("the matrix has labels only; give it entries")


def _doubt(values: Floats) -> ValueError:
    return ValueError(
        f"these {len(values)} rows of numbers could be a matrix or an edge list; "
        "give matrix='adjacency' or another kind, or columns=(0, 1)"
    )
