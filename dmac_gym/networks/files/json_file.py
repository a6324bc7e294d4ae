"""A `.json` file, which is either a saved `Network` or node-link data."""

import gc
import json

from dmac_gym._storage import PathLike
from dmac_gym.networks.files.node_link import topology_from_node_link
from dmac_gym.networks.files.text import read_text
from dmac_gym.networks.network import Network, from_record
from dmac_gym.networks.record import KIND
from dmac_gym.networks.topology import Topology


def read_json(path: PathLike) -> Network | Topology:
    return read_record(_parse(read_text(path)), path)


def read_record(record: object, origin: PathLike) -> Network | Topology:
    if isinstance(record, dict) and record.get("kind") == KIND:
        return from_record(record, origin)
    if isinstance(record, dict) and "nodes" in record:
        return topology_from_node_link(record, origin)
    raise ValueError(
        f'this JSON is not a network; give node-link data, which has "nodes" and "edges", '
        f'or a file from Network.save, which has "kind": "{KIND}"'
    )


def _parse(text: str) -> object:
    # JSON has no cycles, and looking for them among millions of new lists takes longer than parsing.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        found = text[error.pos : error.pos + 20]
        raise ValueError(
            f"line {error.lineno}: not valid JSON at {found!r} ({error.msg}); mend it or save it again"
        ) from None
    except (RecursionError, ValueError):
        raise ValueError("the JSON is nested too deeply or has an overlong number; save it again") from None
    finally:
        if collecting:
            gc.enable()
