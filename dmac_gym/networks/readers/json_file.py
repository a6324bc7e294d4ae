"""A `.json` file, which is either a saved `Network` or node-link data."""

import gc
import json
from collections.abc import Iterator
from typing import Any

from dmac_gym._support.checks import one_of
from dmac_gym._support.storage import check_format
from dmac_gym.networks.network import FORMAT, KIND, Network
from dmac_gym.networks.readers.builder import build_graph
from dmac_gym.networks.text import read_text
from dmac_gym.networks.topology import Topology

_REQUIRED = ("kind", "format", "b", "edges", "candidates")  # in a saved network
_OPTIONAL = ("labels", "positions")


def read_json(path: str) -> Network | Topology:
    return read_record(_parse(read_text(path)), path)


def read_record(record: object, origin: str) -> Network | Topology:
    if isinstance(record, dict) and record.get("kind") == KIND:
        return _saved_network(record, origin)
    if isinstance(record, dict) and "nodes" in record:
        return _node_link(record, origin)
    raise ValueError(
        f'this JSON is not a network; give node-link data, which has "nodes" and "edges", '
        f'or a file from Network.save, which has "kind": "{KIND}"'
    )


def _parse(text: str) -> object:
    # The garbage collector would spend longer on millions of new lists than the parser does.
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


def _saved_network(record: dict[str, Any], origin: str) -> Network:
    check_format(origin, record.get("format"), FORMAT)
    for key in record:
        one_of("field", key, _REQUIRED + _OPTIONAL)
    if missing := [key for key in _REQUIRED if key not in record]:
        raise ValueError(f'the field "{missing[0]}" is missing; restore or remake the file')
    try:
        return Network(**{key: record[key] for key in record.keys() - {"kind", "format"}})
    except OverflowError:
        raise ValueError("a number is too large to hold; restore or remake the file") from None


def _node_link(record: dict[str, Any], origin: str) -> Topology:
    """The JSON of networkx and D3. It is read here, since a networkx graph loses the order."""
    keys = [key for key in ("edges", "links") if key in record]
    if len(keys) != 1:
        raise ValueError(f'the JSON has {"both" if keys else "neither"} of "edges" and "links"; give one')
    nodes = (
        (where, _label(where, node, "id") if "id" in node else index, node)
        for index, (where, node) in enumerate(_objects(record, "nodes"))
    )
    edges = (
        (where, _label(where, edge, "source"), _label(where, edge, "target"), edge)
        for where, edge in _objects(record, keys[0])
    )
    return build_graph(origin, nodes, edges)


def _objects(record: dict[str, Any], key: str) -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(record[key], list):
        raise ValueError(f'"{key}" is {record[key]!r:.60}; make it a list of objects')
    for index, item in enumerate(record[key]):
        if not isinstance(item, dict):
            raise ValueError(f"{key}[{index}] is {item!r:.60}; make it an object, as node_link_data does")
        yield f"{key}[{index}]", item


def _label(where: str, item: dict[str, Any], key: str) -> str:
    value = item.get(key)
    if isinstance(value, dict):  # D3 replaces a link's ends by the nodes themselves
        value = value.get("id")
    if value is None:
        raise ValueError(f'{where}: {item!r:.80} has no "{key}"; give it one')
    # A list was a tuple in the graph, as the nodes of a grid are.
    return repr(value).replace("[", "(").replace("]", ")") if isinstance(value, list) else str(value)
