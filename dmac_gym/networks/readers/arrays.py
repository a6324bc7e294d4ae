"""Arrays and their files, `.npy` and `.mtx`; tensors; and PyTorch Geometric's `Data`.

An `edge_index` is an array of a row of sources above a row of targets.
"""

import io
import re
from typing import Any

import numpy as np

from dmac_gym._support.checks import notify
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.readers.matrices import Matrix, fitting_kinds
from dmac_gym.networks.readers.tables import Layout, read_table
from dmac_gym.networks.text import as_text, read_bytes, read_loose_text
from dmac_gym.networks.topology import Topology


def read_npy(path: str) -> Any:
    content = io.BytesIO(read_bytes(path))
    try:
        return np.lib.format.read_array(content, allow_pickle=False)
    except Exception as error:  # NumPy raises errors of several types for a damaged header
        raise ValueError(f"not a plain NumPy array ({error!s:.120}); write it with numpy.save") from None


def read_matrix_market(path: str) -> Any:
    from scipy.io import mminfo, mmread

    # Collections of graphs often give the first line a single %. Comments may be in any code page.
    text, encoding = read_loose_text(path)
    text = re.sub(r"\n%.*", "\n%", re.sub(r"\A\s*%(?=MatrixMarket)", "%%", text))
    text = as_text(text.encode(encoding), path).replace("\xa0", " ")
    content = text.strip().encode("ascii", errors="replace") + b"\n"
    try:
        height, width, entries, *_ = mminfo(io.BytesIO(content))
        check_size(min(height, width), max(height, width))
        if not 0 < entries <= len(content):  # SciPy makes room for them all before it reads one
            raise ValueError(f"it announces {entries:,} entries")
        return mmread(io.BytesIO(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(f"not a valid Matrix Market file ({error!s:.120}); write it again") from None


def read_array(source: Any, origin: str, layout: Layout) -> Topology:
    """Read an array or a tensor as an `edge_index` if it is one, and anything else as a table."""
    is_tensor = hasattr(type(source), "detach")
    array = _to_numpy(source) if is_tensor else source
    if layout == Layout() and _may_be_edge_index(array):
        graph = Topology(int(array.max()) + 1, np.array(array.T, dtype=np.int64, order="C"))
        if array.shape[1] != 2:
            if not fitting_kinds(Matrix.of(array)):  # an incidence matrix may have two rows as well
                return graph
        elif is_tensor:
            return graph
        elif array[0, 1] != array[1, 0] and (array[0] != array[1]).all():
            notify(f"{origin}: each of its two rows is read as an edge; if it is an edge_index, transpose it")
    return read_table(array, origin, layout)


def from_geometric(data: Any, origin: str) -> Topology:
    if "edge_index" not in data or not _may_be_edge_index(ends := _to_numpy(data.edge_index)):
        raise ValueError("it needs an edge_index of node indices, with shape (2, E) and at least one edge")
    highest = int(ends.max())
    # With none of these, PyTorch Geometric would warn and then count as is done here.
    n_nodes = int(data.num_nodes) if {"num_nodes", "x", "pos"} & {*data.keys()} else highest + 1
    if highest >= n_nodes:
        raise ValueError(f"an edge ends at node {highest}, but num_nodes is {n_nodes}; correct one of them")
    if unused := [key for key in ("edge_weight", "edge_attr") if key in data]:
        notify(f"{origin}: edge weights ({', '.join(unused)}) are not used; every edge has gain b")
    positions = _to_numpy(data.pos)[:, :2] if "pos" in data and data.pos.shape[1:] >= (2,) else None
    edges = ends.T.astype(np.int64, order="C")
    # An undirected graph lists each edge in both directions.
    undirected = np.array_equal(np.sort(edges @ [n_nodes, 1]), np.sort(edges @ [1, n_nodes]))
    return Topology(n_nodes, edges, positions=positions, two_way="merge" if undirected else None)


def _may_be_edge_index(array: Any) -> bool:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iu" or array.shape[:-1] != (2,):
        return False
    return bool(array.size and not np.ma.is_masked(array) and array.min() >= 0)


def _to_numpy(tensor: Any) -> Any:
    try:
        return np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else tensor)
    except (TypeError, RuntimeError):
        raise ValueError("this kind of tensor cannot be read; give a dense one") from None
