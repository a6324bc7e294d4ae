"""How labels are ordered, and when two spellings are the same label."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from dmac_gym._arrays import Ints

is_integer = re.compile(r"[+-]?[0-9]{1,99}").fullmatch


def label_order(labels: Sequence[str]) -> Ints:
    """The indices that sort `labels`: by value if all are integers, otherwise as text."""
    if not all(map(is_integer, labels)):
        return _text_order(labels)
    values = np.array(
        list(map(int, labels)), dtype=np.int64 if max(map(len, labels), default=0) < 19 else object
    )
    order: Ints = values.argsort()
    if (values[order[1:]] == values[order[:-1]]).any():  # 007 and 7
        order = _text_order(labels)
        order = order[values[order].argsort(kind="stable")]
    return order


def _text_order(labels: Sequence[str]) -> Ints:
    return np.array(sorted(range(len(labels)), key=labels.__getitem__), dtype=np.int64)


def as_seen(label: str) -> str:
    """Equal for spellings that no reader can tell apart: composed or decomposed accents, no-break spaces."""
    return unicodedata.normalize("NFC", label).replace("\xa0", " ")


def find_lookalikes(labels: Sequence[str]) -> tuple[str, str] | None:
    """The first two labels that differ only in case, width, spacing, or a final full stop or .0."""
    seen: dict[str, str] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if key.endswith(".0") and is_integer(key[:-2]):  # a column that has held a NaN turns 2 into 2.0
            key = key[:-2]
        if seen.setdefault(key, label) != label:
            return seen[key], label
    return None
