"""Works out how a table is laid out, and reads it. The rest of the package imports only from here."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify, one_of
from dmac_gym.networks.readers.matrices import KINDS, Matrix, from_matrix
from dmac_gym.networks.readers.tables.candidates import read_candidates
from dmac_gym.networks.readers.tables.edge_columns import find_edge_columns, find_header
from dmac_gym.networks.readers.tables.edge_list import read_edge_list
from dmac_gym.networks.readers.tables.fields import Names, Places, Table, split_array, split_file, split_frame
from dmac_gym.networks.readers.tables.matrix import lists_edges, read_matrix
from dmac_gym.networks.readers.tables.recording import read_recorded_frame, read_recording
from dmac_gym.networks.readers.tables.times import has_dates
from dmac_gym.networks.topology import Topology

__all__ = ["ALL_ROWS", "Layout", "has_dates", "read_candidates", "read_recorded", "read_table"]

ALL_ROWS = slice(None)


@dataclass(frozen=True)
class Layout:
    """The options `columns` and `matrix`, by which a user says how a table is laid out."""

    places: Places | None = None
    names: Names | None = None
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


def read_table(source: Any, origin: str, layout: Layout) -> Topology:
    """The network in a text file, a NumPy or SciPy array, or a pandas frame. Messages call it `origin`."""
    columns = layout.places or layout.names
    if isinstance(source, str):
        return _network(split_file(source), layout)
    if hasattr(source, "iloc"):
        table, places = split_frame(source, origin, layout.places)
        return _network(table, replace(layout, places=places))
    if isinstance(source, np.ndarray):
        # SciPy's graphs mask the entries that are no edge, which is harmless where those hold 0.
        if np.ma.is_masked(source) and np.asarray(source)[np.ma.getmaskarray(source)].any():
            raise ValueError(
                "some entries are masked; give them a value, as with its filled(0), or drop them"
            )
        source = np.asarray(source)  # a numpy.matrix indexes in its own way
        if source.ndim == 2 and source.size and not layout.matrix and (columns or lists_edges(source)):
            only_ends = not columns and source.shape[1] <= 2
            return _network(split_array(source, origin), Layout((0, 1)) if only_ends else layout)
    elif columns:
        raise ValueError("a sparse array is a matrix, so columns does not apply; leave it out")
    return from_matrix(Matrix.of(source), origin, layout.matrix)


def read_recorded(
    source: Any,
    origin: str,
    labels: Sequence[str],
    missing: float | None = None,
    span: slice = ALL_ROWS,
    ignore: Sequence[str] = (),
) -> Floats:
    """The recording in a text file or a pandas frame. The ends of `span` count steps, or are dates."""
    if hasattr(source, "iloc"):
        return read_recorded_frame(source, origin, labels, missing, span, ignore)
    return read_recording(split_file(source), labels, missing, span, ignore)


def _network(table: Table, layout: Layout) -> Topology:
    # A header that names two ends means an edge list, unless the numbers can only be a matrix.
    listed = layout.places or layout.names
    if not listed and (graph := read_matrix(table, layout.matrix, beyond_doubt=bool(find_header(table)))):
        return graph
    return read_edge_list(table, find_edge_columns(table, layout.places, layout.names))
