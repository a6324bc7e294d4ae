"""Works out how a table is laid out, and reads it. The rest of the package uses only `TableReader`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.networks.readers.layout import Layout
from dmac_gym.networks.readers.matrices import Matrix, from_matrix
from dmac_gym.networks.readers.tables.candidates import read_candidates
from dmac_gym.networks.readers.tables.edge_columns import find_edge_columns, find_header
from dmac_gym.networks.readers.tables.edge_list import read_edge_list
from dmac_gym.networks.readers.tables.fields import Table, split_array, split_file, split_frame
from dmac_gym.networks.readers.tables.matrix import lists_edges, read_matrix
from dmac_gym.networks.readers.tables.recording import read_recorded_frame, read_recording
from dmac_gym.networks.topology import Topology


@dataclass(frozen=True)
class TableReader:
    source: Any  # the path of a text file, a NumPy or SciPy array, or a pandas frame
    origin: str  # what messages call it

    def as_network(self, layout: Layout) -> Topology:
        source, columns = self.source, layout.places or layout.names
        if isinstance(source, str | os.PathLike):
            return _network(split_file(source), layout)
        if hasattr(source, "iloc"):
            return _network(*split_frame(source, self.origin, layout))
        if isinstance(source, np.ndarray):
            source = np.asarray(source)  # a numpy.matrix indexes in its own way
            if source.ndim == 2 and source.size and not layout.matrix and (columns or lists_edges(source)):
                only_ends = not columns and source.shape[1] <= 2
                return _network(split_array(source, self.origin), Layout((0, 1)) if only_ends else layout)
        elif columns:
            raise ValueError("a sparse array is a matrix, so columns does not apply; leave it out")
        return from_matrix(Matrix.of(source), self.origin, layout.matrix)

    def as_candidates(self, labels: Sequence[str], names: Sequence[str]) -> list[list[float]]:
        return read_candidates(split_file(self.source), labels, names)

    def as_recording(self, labels: Sequence[str], missing: float | None = None) -> Floats:
        if hasattr(self.source, "iloc"):
            return read_recorded_frame(self.source, self.origin, labels, missing)
        return read_recording(split_file(self.source), labels, missing)


def _network(table: Table, layout: Layout) -> Topology:
    # A header that names two ends means an edge list, unless the numbers can only be a matrix.
    listed = layout.places or layout.names
    if not listed and (graph := read_matrix(table, layout.matrix, beyond_doubt=bool(find_header(table)))):
        return graph
    return read_edge_list(table, find_edge_columns(table, layout.places, layout.names))
