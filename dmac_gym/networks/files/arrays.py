"""NumPy and SciPy arrays, their `.npy` and `.mtx` files, and pandas frames."""

import io
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dmac_gym._storage import PathLike
from dmac_gym.networks.files.layout import Layout, from_table
from dmac_gym.networks.files.matrix_table import is_matrix
from dmac_gym.networks.files.table import Row, Table
from dmac_gym.networks.files.text import read_bytes, read_loose_text, refuse_control_characters
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.matrices import Matrix, from_matrix
from dmac_gym.networks.topology import Topology


def read_npy(path: PathLike, layout: Layout) -> Topology:
    content = io.BytesIO(read_bytes(path))
    try:
        array = np.lib.format.read_array(content, allow_pickle=False)
    except Exception as error:  # NumPy lets several kinds through on a damaged header
        raise ValueError(f"not a plain NumPy array ({error!s:.120}); write it with numpy.save") from None
    return from_array(array, os.fspath(path), layout)


def read_matrix_market(path: PathLike, layout: Layout) -> Topology:
    from scipy.io import mminfo, mmread

    # Collections of graphs often give the first line a single %. Comments may be in any code page.
    text = re.sub(r"\A\s*%(?=MatrixMarket)", "%%", read_loose_text(path)).replace("\xa0", " ")
    text = re.sub(r"\n%.*", "\n%", text.strip())
    refuse_control_characters(text)
    content = text.encode("ascii", errors="replace") + b"\n"
    try:
        height, width, entries, *_ = mminfo(io.BytesIO(content))
        check_size(min(height, width), max(height, width))
        if not 0 < entries <= len(content):  # SciPy makes room for them all before it reads one
            raise ValueError(f"it announces {entries:,} entries")
        array = mmread(io.BytesIO(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(f"not a valid Matrix Market file ({error!s:.120}); write it again") from None
    return from_array(array, os.fspath(path), layout)


def from_array(array: Any, origin: str, layout: Layout) -> Topology:
    if isinstance(array, np.ndarray):
        array = np.asarray(array)  # a numpy.matrix indexes in its own way
        if array.ndim == 2 and array.size and not layout.matrix and (layout.columns or _lists_edges(array)):
            plain = layout.columns or array.shape[1] > 2
            return from_table(_table(array), origin, layout if plain else Layout((0, 1)))
    elif layout.columns:
        raise ValueError("a sparse array is a matrix, so columns does not apply; leave it out")
    return from_matrix(Matrix.of(array), origin, layout.matrix)


def from_frame(frame: Any, layout: Layout) -> Topology:
    if frame.empty:
        raise ValueError("it is empty; give it edges")
    if frame.index.nlevels > 1:  # OSMnx keeps the ends there
        frame = frame.reset_index(allow_duplicates=True)
    names = list(frame.columns)
    if layout.columns and not isinstance(layout.columns[0], str):
        places = [int(place) for place in layout.columns]
        places = [names.index(place) for place in places] if {*places} <= {*names} else places
        if max(places) >= len(names):
            raise ValueError(f"columns={layout.columns} is past its {len(names)} columns; count them from 0")
        layout = Layout((places[0] + 1, places[1] + 1))  # the index stands before them
    header = ["" if frame.index.name is None else frame.index.name, *names]
    cells = frame.astype(object).where(frame.notna(), "")
    table = Table.of(lambda: _rows(chain([header], cells.itertuples(name=None))))
    return from_table(replace(table, has_header=True), "the frame", layout)


def _lists_edges(array: Any) -> bool:
    height, width = array.shape
    if array.dtype.kind in "UO":
        return True
    if (height < width != 2) or width < 2 or is_matrix(array):
        return False
    if height == width > 2:
        raise ValueError("it could be a matrix or an edge list; give matrix= or columns=(0, 1)")
    return True


def _table(array: Any) -> Table:
    return Table.of(lambda: _rows(row.tolist() for row in array))


def _rows(rows: Any) -> Iterator[Row]:
    for line, values in enumerate(rows, 1):
        cells = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v).strip() for v in values]
        if any(cells):
            yield line, cells
