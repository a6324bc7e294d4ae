"""The saved format: the arguments of `Network` as JSON, with a format version."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from dmac_gym._checks import one_of
from dmac_gym._storage import PathLike, check_format, write_text
from dmac_gym.networks.limits import check_file_size

FORMAT = 1
KIND = "dmac-gym network"
SIGNATURE = f'{{\n"kind": "{KIND}"'  # how every saved file starts

_REQUIRED = ("kind", "format", "b", "edges", "candidates")
_OPTIONAL = ("labels", "positions")


def write_record(fields: Iterable[tuple[str, object]], path: PathLike) -> None:
    # One field to a line, each encoded before the next is made, which bounds the memory.
    lines = [f'"{key}": {json.dumps(value, separators=(",", ":"))}' for key, value in fields]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    check_file_size(len(text))
    write_text(path, text)


def network_arguments(record: Mapping[str, Any], origin: PathLike) -> dict[str, Any]:
    check_format(origin, record.get("format"), FORMAT)
    for key in record:
        one_of("field", key, _REQUIRED + _OPTIONAL)
    for key in _REQUIRED:
        if key not in record:
            raise ValueError(f'the field "{key}" is missing; restore or remake the file')
    return {key: record[key] for key in record.keys() - {"kind", "format"}}
