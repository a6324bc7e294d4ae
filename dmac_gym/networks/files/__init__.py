"""The readers, one module per format, and the choice between them."""

from collections.abc import Callable
from pathlib import Path

from dmac_gym._storage import PathLike
from dmac_gym.networks.files.edge_list import read_edge_list
from dmac_gym.networks.files.epanet import read_epanet
from dmac_gym.networks.files.gml import read_gml
from dmac_gym.networks.files.graphml import read_graphml
from dmac_gym.networks.files.json_file import read_json
from dmac_gym.networks.files.text import naming, read_bytes
from dmac_gym.networks.network import Network
from dmac_gym.networks.record import SIGNATURE
from dmac_gym.networks.topology import Topology

_EDGE_LISTS = (".csv", ".tsv", ".tab", ".txt", ".dat", ".edges", ".edgelist", ".el", ".ncol")
_READERS: dict[str, Callable[[PathLike], Network | Topology]] = {
    **dict.fromkeys(_EDGE_LISTS, read_edge_list),
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".json": read_json,
    ".inp": read_epanet,
}
KNOWN_FORMATS = ", ".join(_READERS)


def read_network_file(path: PathLike) -> Network | Topology:
    with naming(path):
        # `Network.save` takes any name, so its files are known by their start.
        if read_bytes(path, len(SIGNATURE)) == SIGNATURE.encode():
            return read_json(path)
        suffix = Path(path).suffix.lower()
        if suffix not in _READERS:
            raise ValueError(f"unknown format {suffix!r}; save the network as one of: {KNOWN_FORMATS}")
        return _READERS[suffix](path)
