"""Our own JSON: the arguments of `Network`, with a format version."""

import json
from typing import Any

from dmac_gym._checks import one_of
from dmac_gym._storage import PathLike, check_format, write_text
from dmac_gym.networks.limits import check_file_size
from dmac_gym.networks.network import Network, candidate_rows, own_labels

FORMAT = 1
KIND = "dmac-gym network"
SIGNATURE = f'{{\n"kind": "{KIND}"'

_REQUIRED = ("kind", "format", "b", "edges", "candidates")
_OPTIONAL = ("labels", "positions")


def write_network(network: Network, path: PathLike) -> None:
    # One field to a line, each encoded before the next is made, which bounds the memory.
    fields = [
        SIGNATURE,
        _field("format", FORMAT),
        _field("b", network.b),
        _field("edges", network.edges.tolist()),
        _field("candidates", candidate_rows(network)),
        _field("labels", own_labels(network)),
        _field("positions", None if network.positions is None else network.positions.tolist()),
    ]
    text = ",\n".join(fields) + "\n}\n"
    check_file_size(len(text))
    write_text(path, text)


def network_from_record(record: dict[str, Any], path: PathLike) -> Network:
    check_format(path, record.get("format"), FORMAT)
    for key in record:
        one_of("field", key, _REQUIRED + _OPTIONAL)
    for key in _REQUIRED:
        if key not in record:
            raise ValueError(f'the field "{key}" is missing; restore or remake the file')
    try:
        return Network(**{key: record[key] for key in record.keys() - {"kind", "format"}})
    except OverflowError:
        raise ValueError("a number is too large to hold; restore or remake the file") from None


def _field(key: str, value: object) -> str:
    return f'"{key}": {json.dumps(value, separators=(",", ":"))}'
