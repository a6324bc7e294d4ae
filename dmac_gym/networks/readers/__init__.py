"""The readers, one module per format, and the choice between them."""

import os
from collections.abc import Callable

from dmac_gym._support.storage import PathLike
from dmac_gym.networks.network import SIGNATURE, Network
from dmac_gym.networks.readers.arrays import read_matrix_market, read_npy
from dmac_gym.networks.readers.edge_index import read_array
from dmac_gym.networks.readers.epanet import read_epanet
from dmac_gym.networks.readers.gml import read_gml
from dmac_gym.networks.readers.graphml import read_graphml
from dmac_gym.networks.readers.json_file import read_json
from dmac_gym.networks.readers.layout import Layout
from dmac_gym.networks.readers.tables import TableReader
from dmac_gym.networks.text import TABLE_SUFFIXES, read_bytes, suffix_of
from dmac_gym.networks.topology import Topology

_ARRAY_READERS = {".npy": read_npy, ".mtx": read_matrix_market}
_GRAPH_READERS: dict[str, Callable[[str], Network | Topology]] = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".json": read_json,
    ".inp": read_epanet,
}
KNOWN_FORMATS = ", ".join([*TABLE_SUFFIXES, *_ARRAY_READERS, *_GRAPH_READERS]) + ", or one of these as .gz"
# A file that starts with one of these is read in that format, whatever its suffix.
_SIGNATURES = {SIGNATURE.encode(): ".json", b"%%MatrixMarket": ".mtx", b"%MatrixMarket": ".mtx"}


def read_network_file(path: PathLike, layout: Layout) -> Network | Topology:
    start = read_bytes(path, len(SIGNATURE))
    suffix = next((_SIGNATURES[mark] for mark in _SIGNATURES if start.startswith(mark)), suffix_of(path))
    if suffix in TABLE_SUFFIXES:
        return TableReader(path, os.fspath(path)).as_network(layout)
    if suffix in _ARRAY_READERS:
        return read_array(_ARRAY_READERS[suffix](path), os.fspath(path), layout)
    if suffix not in _GRAPH_READERS:
        raise ValueError(f"unknown format {suffix!r}; save the network as one of: {KNOWN_FORMATS}")
    layout.report_unused(os.fspath(path))
    return _GRAPH_READERS[suffix](os.fspath(path))
