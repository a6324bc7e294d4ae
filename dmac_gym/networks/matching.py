"""Puts values that a user gives by label into the order of the nodes."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array, notify
from dmac_gym.networks.labels import as_integer, as_seen, names_time

_REMEDIES = ("add them", "use the network's labels")  # for nodes with no key, and for a key that is no node


def match_nodes(
    what: str,
    keys: Sequence[tuple[str, object]],
    labels: Sequence[str],
    names: Sequence[str] = (),
    *,
    partial: bool = False,
    remedies: tuple[str, str] = _REMEDIES,
) -> list[int]:
    """For each node, the index of its key, or -1 if it has none and `partial` allows that.

    A key is a pair: its place in the source, for messages, and a node's label or name.
    """
    by_label = {as_seen(label): label for label in labels if not label.isascii()} | {k: k for k in labels}
    uses = Counter(names)
    by_name = {as_seen(name): label for name, label in zip(names, labels, strict=False) if uses[name] == 1}
    seen = {as_seen(str(key)) for _, key in keys}
    # One node's name may be another's label. Labels win, unless the keys are all names but not all labels.
    nodes = by_name if seen <= by_name.keys() and not seen <= by_label.keys() else by_name | by_label
    found: dict[str, int] = {}
    for index, (where, key) in enumerate(keys):
        text = str(key)
        label = nodes.get(text) or nodes.get(as_seen(text)) or nodes.get(as_integer(text), text)
        if label not in by_label:
            name = f"{label!r:.60}"
            fault = f"several nodes are named {name}" if uses[label] > 1 else f"{name} is not a node"
            raise ValueError(f"{where}: {fault}; {remedies[1]}: {_first_few(labels)}")
        if found.setdefault(label, index) != index:
            raise ValueError(f"{where}: node {label!r:.60} is repeated; give its values once")
    if not partial and (missing := [label for label in labels if label not in found]):
        fault = f"{what} are missing for {len(missing):,} node(s)"
        raise ValueError(f"{fault}: {_first_few(missing)}; {remedies[0]}")
    return [found.get(label, -1) for label in labels]


def in_node_order(
    name: str,
    values: Any,
    labels: Sequence[str],
    missing: float | None = None,
    remedies: tuple[str, str] = _REMEDIES,
) -> Floats:
    """A mapping, a pandas Series or a frame's columns as an array with the nodes along its last axis."""
    if isinstance(values, Mapping):
        keys, array = list(values), float_array(name, list(values.values())).T
    else:
        # A frame that was read from a table may have kept its column of times.
        if values.ndim == 2 and (times := [key for key in values if names_time(key) and key not in labels]):
            values = values.drop(columns=times)
        keys, array = values.axes[-1], float_array(name, values)
        if values.ndim == 2 and values.index.dtype.kind == "O" and {*values.index} == {*labels}:
            raise ValueError(f"{name} has a row for each node; give its transpose, with a column for each")
        # pandas labels values 0, 1, 2, ... by default. Those are read by position, as an array is.
        if type(keys).__name__ == "RangeIndex" and (keys.start, keys.step) == (0, 1):
            if (numbered := list(map(str, keys))) != list(labels) and {*numbered} == {*labels}:
                remedy = "to match the nodes of those numbers, turn them into text"
                notify(f"{name} has pandas' default labels, so it is read by position; {remedy}")
            return array
    places = [(name, key) for key in keys]
    found = match_nodes(f"{name}: values", places, labels, partial=missing is not None, remedies=remedies)
    return np.insert(array, len(keys), missing or 0, axis=-1).take(found, axis=-1)


def candidates_by_label(
    entries: Sequence[tuple[str, object, Any]], labels: Sequence[str], names: Sequence[str]
) -> list[Any]:
    """One row per node, from entries of a place for messages, a label or name, and the candidates."""
    rows = [[values] if isinstance(values, numbers.Real) else values for _, _, values in entries]
    for (where, key, _), row in zip(entries, rows, strict=True):
        if not has_items(row):
            raise ValueError(f"{where}: node {str(key)!r:.60} has no candidates; give it a row of numbers")
    return [rows[k] for k in match_nodes("candidates", [entry[:2] for entry in entries], labels, names)]


def has_items(row: Any) -> bool:
    try:
        return len(row) > 0
    except TypeError:
        return False


def _first_few(labels: Sequence[str]) -> str:
    return ", ".join(f"{label!r:.40}" for label in labels[:5]) + (", ..." if len(labels) > 5 else "")
