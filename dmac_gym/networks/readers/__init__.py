"""The readers, one module per format, and the choice between them."""

import os
import re
import sys
from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from dmac_gym._support.storage import PathLike
from dmac_gym.networks.generators import EXAMPLES, generate, is_spec
from dmac_gym.networks.network import SIGNATURE, Network
from dmac_gym.networks.readers.arrays import from_geometric, read_array, read_matrix_market, read_npy
from dmac_gym.networks.readers.builder import from_networkx
from dmac_gym.networks.readers.epanet import read_epanet
from dmac_gym.networks.readers.gml import read_gml
from dmac_gym.networks.readers.graphml import read_graphml
from dmac_gym.networks.readers.json_file import read_json, read_record
from dmac_gym.networks.readers.tables import Layout
from dmac_gym.networks.text import TABLE_SUFFIXES, naming, read_bytes, refuse_packed, suffix_of
from dmac_gym.networks.topology import Topology, tidy

# Each of these gives a graph, or an array that is still to be read as one.
_FILE_READERS: dict[str, Callable[[str], Any]] = {
    ".npy": read_npy,
    ".mtx": read_matrix_market,
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".json": read_json,
    ".inp": read_epanet,
}
_OBJECT_READERS = {"the graph": from_networkx, "the Data": from_geometric, "the record": read_record}
# A file that starts with one of these is read in that format, whatever its suffix.
_SIGNATURES = {SIGNATURE.encode(): ".json", b"%%MatrixMarket": ".mtx", b"%MatrixMarket": ".mtx"}
_KNOWN_FORMATS = ", ".join([*TABLE_SUFFIXES, *_FILE_READERS]) + ", or one of these as .gz"
_KNOWN_SOURCES = f"a spec ({', '.join(EXAMPLES.values())}) or a file ({_KNOWN_FORMATS})"


def read_source(given: Any, layout: Layout, two_way: str | None, rng: Generator) -> Network | Topology:
    if isinstance(given, Network) or (isinstance(given, str) and is_spec(given)):
        layout.report_unused(str(given))
        return generate(given, rng) if isinstance(given, str) else given
    origin = _origin(given)
    with naming(origin):
        if isinstance(given, str | os.PathLike):
            suffix = _format_of(given)
            given = origin if suffix in TABLE_SUFFIXES else _FILE_READERS[suffix](origin)
        elif origin in _OBJECT_READERS:
            given = _OBJECT_READERS[origin](given, origin)
        if not isinstance(given, Network | Topology):
            return tidy(read_array(given, origin, layout), origin, two_way)
        layout.report_unused(origin)
        return tidy(given, origin, two_way) if isinstance(given, Topology) else given


def _origin(source: object) -> str:
    """The source's name in messages. For an object, it also says which kind of source it is."""
    if isinstance(source, str | os.PathLike):
        return str(os.fspath(source))
    for origin, module, name in (
        ("the graph", "networkx", "Graph"),
        ("the Data", "torch_geometric.data", "Data"),
        ("the array", "torch", "Tensor"),
        ("the frame", "pandas", "DataFrame"),
        ("the array", "numpy", "ndarray"),
        ("the array", "scipy.sparse", "sparray"),
        ("the array", "scipy.sparse", "spmatrix"),
        ("the record", "builtins", "dict"),
    ):
        # An object of this class exists only if its library is loaded, so none is imported here.
        if module in sys.modules and isinstance(source, getattr(sys.modules[module], name)):
            return origin
    raise ValueError(
        f"cannot make a network from a {type(source).__name__}; "
        f"give a Network, a networkx or PyTorch Geometric graph, an array, a pandas frame, {_KNOWN_SOURCES}"
    )


def _format_of(path: PathLike) -> str:
    """The suffix that stands for the file's format."""
    try:
        start = read_bytes(path, len(SIGNATURE))
    except FileNotFoundError:
        if isinstance(path, str) and re.fullmatch(r"[\w-]{2,}:[^./\\]*", path):
            raise ValueError(f"unknown spec {path!r}; give {_KNOWN_SOURCES}") from None
        raise FileNotFoundError(f"there is no file {os.fspath(path)!r}; give {_KNOWN_SOURCES}") from None
    suffix = next((_SIGNATURES[mark] for mark in _SIGNATURES if start.startswith(mark)), suffix_of(path))
    if suffix not in (*TABLE_SUFFIXES, *_FILE_READERS):
        refuse_packed(path)
        raise ValueError(f"unknown format {suffix!r}; save the network as one of: {_KNOWN_FORMATS}")
    return suffix
