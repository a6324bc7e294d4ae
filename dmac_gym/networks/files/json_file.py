"""A `.json` file, which is either a saved `Network` or node-link data."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager

from dmac_gym._storage import PathLike
from dmac_gym.networks.files.native import KIND, network_from_record
from dmac_gym.networks.files.node_link import topology_from_node_link
from dmac_gym.networks.files.text import read_text
from dmac_gym.networks.network import Network
from dmac_gym.networks.topology import Topology


def read_json(path: PathLike) -> Network | Topology:
    try:
        with _collector_paused():
            record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        found = error.doc[error.pos : error.pos + 20]
        raise ValueError(
            f"line {error.lineno}: not valid JSON at {found!r} ({error.msg}); mend it or save it again"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply to be a network; save it again") from None
    if isinstance(record, dict) and record.get("kind") == KIND:
        return network_from_record(record, path)
    if isinstance(record, dict) and "nodes" in record:
        return topology_from_node_link(record, path)
    raise ValueError(
        f'this JSON is not a network; give node-link data, which has "nodes" and "edges", '
        f'or a file from Network.save, which has "kind": "{KIND}"'
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """JSON has no cycles, and looking for them among millions of new lists takes longer than parsing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
