"""The one door for tables, from files or from memory: each is a matrix or an edge list."""

import numbers
from dataclasses import dataclass
from typing import Any, Self

from dmac_gym._checks import notify, one_of
from dmac_gym.networks.files.edge_columns import Columns, find_edge_columns, find_header
from dmac_gym.networks.files.edge_list import read_edge_list
from dmac_gym.networks.files.matrix_table import read_matrix
from dmac_gym.networks.files.table import Table
from dmac_gym.networks.matrices import KINDS
from dmac_gym.networks.topology import Topology


@dataclass(frozen=True)
class Layout:
    """What the user says about a table: the columns of an edge list's ends, or the kind of a matrix."""

    columns: Columns | None = None
    matrix: str | None = None

    @classmethod
    def checked(cls, columns: Any, matrix: str | None) -> Self:
        if columns is None:
            return cls(None, None if matrix is None else one_of("matrix", matrix, KINDS))
        if matrix is not None:
            raise ValueError("columns is for an edge list and matrix for a matrix; give one of them")
        if isinstance(columns, list | tuple) and len(columns) == 2 and columns[0] != columns[1]:
            if all(isinstance(name, str) for name in columns):
                return cls((columns[0], columns[1]))
            if all(isinstance(place, numbers.Integral) and int(place) >= 0 for place in columns):
                return cls((int(columns[0]), int(columns[1])))
        raise ValueError(
            f"columns must be two different names, like ('fbus', 'tbus'), or two places counted from 0, "
            f"not {columns!r:.80}"
        )

    def report_unused(self, origin: str) -> None:
        if self.columns or self.matrix:
            notify(f"{origin} is no table or array, so {'columns' if self.columns else 'matrix'} is not used")


def from_table(table: Table, origin: str, layout: Layout) -> Topology:
    if not layout.columns:
        # Under a header that names two ends, only numbers that can be nothing else are a matrix.
        graph = read_matrix(table, origin, layout.matrix, beyond_doubt=bool(find_header(table)))
        if graph:
            return graph
    return read_edge_list(table, find_edge_columns(table, origin, layout.columns), origin)
