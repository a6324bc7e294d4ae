"""Adjacency, incidence and Laplacian matrices: which one a matrix is, and the edges that it holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import notify
from dmac_gym.networks.labels import counts_up
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.topology import Topology

KINDS = {
    "adjacency": "an adjacency matrix is square",
    "incidence": "an incidence matrix has two entries of one size for each edge",
    "laplacian": "a Laplacian is square, and off its diagonal all its entries have one sign",
}


@dataclass(frozen=True)
class Matrix:
    """A matrix, held as its nonzero entries in the order of the rows."""

    shape: tuple[int, int]
    row: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, array: Any) -> Self:
        """From a NumPy array or a SciPy sparse one."""
        if array.ndim != 2 or array.dtype.kind not in "biuf":
            raise ValueError(
                f"the array has shape {array.shape} and holds {array.dtype}; give a matrix of real numbers"
            )
        check_size(min(array.shape), max(array.shape))
        if not isinstance(array, np.ndarray):
            array = array.tocsr(copy=True)
            array.sum_duplicates()  # which also sorts each row
        row, column = array.nonzero()
        value = array[row, column] if isinstance(array, np.ndarray) else array.data[array.data != 0]
        if len(bad := np.flatnonzero(~np.isfinite(value))):
            entry = f"entry ({row[bad[0]]}, {column[bad[0]]}) is {value[bad[0]]}"
            raise ValueError(f"{entry}; write 0 where there is no edge")
        return cls(array.shape, row.astype(np.int64), column.astype(np.int64), value.astype(np.float64))

    def transposed(self) -> "Matrix":
        order = self.column.argsort(kind="stable")
        return Matrix(self.shape[::-1], self.column[order], self.row[order], self.value[order])

    def is_square(self) -> bool:
        return self.shape[0] == self.shape[1]

    def has_zero_diagonal(self) -> bool:
        return self.is_square() and not (self.row == self.column).any()

    def has_symmetric_pattern(self) -> bool:
        """Whether entry (i, j) is nonzero wherever (j, i) is."""
        other = self.transposed()
        return self.is_square() and np.array_equal([self.row, self.column], [other.row, other.column])

    def sums_to_zero(self) -> bool:
        """Whether all rows sum to zero, or all columns, allowing for rounded entries."""
        size = np.abs(self.value)
        return any(
            (np.abs(np.bincount(line, self.value)) <= 1e-3 * np.bincount(line, size)).all()
            for line in (self.row, self.column)
        )


def fitting_kinds(matrix: Matrix) -> list[str]:
    """Those of `KINDS` that the matrix could be."""
    diagonal = matrix.value[matrix.row == matrix.column]
    signs = _signs_off_diagonal(matrix)
    fits = {
        "adjacency": matrix.is_square() and (matrix.value > 0).all(),
        "incidence": _incidence(matrix) is not None,
        "laplacian": matrix.is_square() and len(signs) == 1 and set(np.sign(-diagonal)) == signs,
    }
    # A ring's adjacency matrix has two entries in each column, but is not an incidence matrix.
    if fits["laplacian"] or (fits["adjacency"] and matrix.has_zero_diagonal()):
        fits["incidence"] &= not matrix.has_symmetric_pattern()
    # A directed Laplacian with one edge out of each node is an incidence matrix of the same edges.
    fits["laplacian"] &= not fits["incidence"]
    return [kind for kind, fit in fits.items() if fit]


def from_matrix(
    matrix: Matrix,
    origin: str,
    kind: str | None,
    row_labels: Sequence[str] | None = None,
    column_labels: Sequence[str] | None = None,
) -> Topology:
    kind = kind or _only_kind(matrix)
    misfit = ValueError(f"matrix={kind!r} does not fit this {_size(matrix)} matrix: {KINDS[kind]}")
    if kind == "incidence":
        if not (found := _incidence(matrix)):
            raise misfit
        edges, weights, nodes_are_rows = found
        n_nodes, n_edges = matrix.shape if nodes_are_rows else matrix.shape[::-1]
        if n_edges > len(edges):
            notify(f"{origin}: dropped {n_edges - len(edges):,} edge(s) of zeros, which are self-loops")
        graph = Topology(n_nodes, edges, row_labels if nodes_are_rows else column_labels, two_way="keep")
    else:
        if not matrix.is_square() or (kind == "laplacian" and len(_signs_off_diagonal(matrix)) > 1):
            raise misfit
        joins = matrix.row != matrix.column
        edges, weights = np.column_stack([matrix.row, matrix.column]), matrix.value[joins]
        # Rows that are only numbered take the columns' names.
        numbered = row_labels and column_labels and counts_up(row_labels) and not counts_up(column_labels)
        labels = column_labels if row_labels is None or numbered else row_labels
        two_way = "merge" if matrix.has_symmetric_pattern() else None
        edges = edges[joins] if kind == "laplacian" else edges
        graph = Topology(matrix.shape[0], edges, labels, two_way=two_way)
    if graph.labels is not None and ("" in graph.labels or len(set(graph.labels)) < graph.n_nodes):
        raise ValueError(
            f"a label of the matrix is empty or repeated in {list(graph.labels)!r:.60}; "
            "give each node its own, or, if these are entries, write only numbers in the first row and column"
        )
    if (np.abs(weights) != 1).any():
        notify(f"{origin}: the matrix's weights are not used; each gives one edge, and every edge has gain b")
    return graph


def _only_kind(matrix: Matrix) -> str:
    kinds = fitting_kinds(matrix)
    if len(kinds) > 1:
        options = " or ".join(f"matrix={kind!r}" for kind in kinds)
        raise ValueError(f"this {_size(matrix)} matrix can be read in two ways; give {options}")
    if not kinds:
        raise ValueError(
            f"these {_size(matrix)} numbers are no adjacency, incidence or Laplacian matrix; "
            "say with matrix= which they are, or with columns= where the ends of an edge list are"
        )
    return kinds[0]


def _incidence(matrix: Matrix) -> tuple[Ints, Floats, bool] | None:
    """The edges, their weights, and whether the nodes are the rows. None if it is no incidence matrix."""
    signed = (matrix.value < 0).any()
    for by_edge, nodes_are_rows in ((matrix.transposed(), True), (matrix, False)):
        entries = np.bincount(by_edge.row, minlength=by_edge.shape[0])
        # A self-loop has only zeros. That is allowed only with signs, or too many matrices would fit.
        if not entries.any() or not np.isin(entries, (0, 2) if signed else 2).all():
            continue
        ends, values = by_edge.column.reshape(-1, 2), by_edge.value.reshape(-1, 2)
        if np.allclose(values[:, 0], -values[:, 1] if signed else values[:, 1], atol=0):
            backward = signed & (values[:, :1] > 0)  # an edge runs from its negative entry
            return np.where(backward, ends[:, ::-1], ends), values[:, 0], nodes_are_rows
    return None


def _signs_off_diagonal(matrix: Matrix) -> set[float]:
    return set(np.unique(np.sign(matrix.value[matrix.row != matrix.column])).tolist())


def _size(matrix: Matrix) -> str:
    return f"{matrix.shape[0]} × {matrix.shape[1]}"
