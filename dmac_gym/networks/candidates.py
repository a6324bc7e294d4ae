"""A user's candidates, put in node order."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from dmac_gym.networks.labels import as_seen


def rows_by_label(entries: Iterable[tuple[str, object, Any]], labels: Sequence[str]) -> list[Any]:
    """One row per label. An entry is its place in the source (for messages), a label and its values."""
    rows: dict[str, Any] = dict.fromkeys(labels)
    spellings = {as_seen(label): label for label in labels if not label.isascii()}
    for where, key, values in entries:
        label = str(key)
        if label not in rows:
            label = spellings.get(as_seen(label), as_seen(label))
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
