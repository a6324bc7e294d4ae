"""The options `columns` and `matrix`, by which a user says how a table is laid out."""

import numbers
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

from dmac_gym._support.checks import notify, one_of
from dmac_gym.networks.readers.matrices import KINDS

Places: TypeAlias = tuple[int, int]
Names: TypeAlias = tuple[str, str]


@dataclass(frozen=True)
class Layout:
    places: Places | None = None  # the columns of an edge list's two ends, counted from 0
    names: Names | None = None  # the headings of those columns
    matrix: str | None = None  # "adjacency", "incidence" or "laplacian"

    @classmethod
    def checked(cls, columns: Any, matrix: str | None) -> Self:
        if columns is None:
            return cls(matrix=None if matrix is None else one_of("matrix", matrix, KINDS))
        if matrix is not None:
            raise ValueError("columns is for an edge list and matrix for a matrix; give one of them")
        if isinstance(columns, list | tuple) and len(columns) == 2 and columns[0] != columns[1]:
            if all(isinstance(name, str) for name in columns):
                return cls(names=(columns[0], columns[1]))
            if all(isinstance(place, numbers.Integral) and int(place) >= 0 for place in columns):
                return cls((int(columns[0]), int(columns[1])))
        raise ValueError(
            f"columns must be two different names, like ('fbus', 'tbus'), or two places counted from 0, "
            f"not {columns!r:.80}"
        )

    def report_unused(self, origin: str) -> None:
        if self != Layout():
            notify(f"{origin} is no table or array, so {'matrix' if self.matrix else 'columns'} is not used")
