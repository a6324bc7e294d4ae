"""A user's candidates, put in node order."""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dmac_gym.networks.labels import as_seen


def rows_by_label(
    entries: Sequence[tuple[str, object, Any]], labels: Sequence[str], names: Sequence[str]
) -> list[Any]:
    """One row per label. An entry is its place in the source (for messages), a label or name, and values."""
    rows: dict[str, Any] = dict.fromkeys(labels)
    by_label = {as_seen(label): label for label in labels if not label.isascii()} | {k: k for k in labels}
    uses = Counter(names)
    by_name = {as_seen(name): label for name, label in zip(names, labels, strict=False) if uses[name] == 1}
    keys = {as_seen(str(key)) for _, key, _ in entries}
    # One node's name may be another's label, so the keys as a whole show which of the two they are.
    only_names = keys <= by_name.keys() and not keys <= by_label.keys()
    nodes = by_name if only_names else by_name | by_label
    for where, key, values in entries:
        label = nodes.get(str(key)) or nodes.get(as_seen(str(key)), str(key))
        if label not in rows and uses[label] > 1:
            raise ValueError(
                f"{where}: several nodes are named {label!r:.60}; use their ids: {_first_few(labels)}"
            )
        if label not in rows:
            raise ValueError(
                f"{where}: {label!r:.60} is not a node of the network; use its labels: {_first_few(labels)}"
            )
        if rows[label] is not None:
            raise ValueError(f"{where}: node {label!r:.60} is repeated; give all its candidates in one row")
        row = [values] if isinstance(values, numbers.Real) else values
        if not has_items(row):
            raise ValueError(f"{where}: node {label!r:.60} has no candidates; give it a row of numbers")
        rows[label] = row
    if missing := [label for label, row in rows.items() if row is None]:
        raise ValueError(
            f"candidates are missing for {len(missing):,} node(s): {_first_few(missing)}; give each a row"
        )
    return list(rows.values())


def has_items(row: Any) -> bool:
    try:
        return len(row) > 0
    except TypeError:
        return False


def _first_few(labels: Sequence[str]) -> str:
    return ", ".join(f"{label!r:.40}" for label in labels[:5]) + (", ..." if len(labels) > 5 else "")
