"""How labels are ordered, which are numbers or name times, and when two spellings are the same label."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Ints

is_integer = re.compile(r"[+-]?[0-9]{1,99}").fullmatch
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")  # from typeset and East Asian text
_TIME = re.compile(
    r"(?:(?:time|date|utc|local|start|end|elapsed|settlement|delivery)[ /]?)*"
    r"(?:t|k|hr?|index|unnamed: 0|time|date|stamp"
    r"|(?:step|period|interval|second|minute|hour|day|month|year)s?)"
    r"(?: ?[(\[].*| (?:utc|local|s|min|h|start|end|ending|beginning|of day))?"
)


def names_time(heading: object) -> bool:
    """Whether a column under this heading holds times or the numbers of steps, as "Time (h)" does."""
    return bool(_TIME.fullmatch(str(heading).lower().replace("_", " ")))


def label_order(labels: Sequence[str]) -> Ints:
    """The indices that sort `labels`: by value if all are integers, otherwise as text."""
    keys: Sequence[Any] = list(map(int, labels)) if all(map(is_integer, labels)) else labels
    if len(set(keys)) < len(keys):  # 007 and 7
        keys = list(zip(keys, labels, strict=True))
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int64)


def as_seen(label: str) -> str:
    """One spelling for labels that look the same, whichever way their accents and spaces are encoded."""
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


def counts_up(labels: Sequence[str]) -> bool:
    """Whether these run like 0, 1, 2 or P7, P8, P9, as the numbers of rows and the ids of pipes do."""
    if not (first := re.fullmatch(r"(.*?)([0-9]{1,18})", as_integer(labels[0]))):
        return False
    stem, digits = first.groups()
    return all(
        as_integer(label) == stem + str(int(digits) + k).zfill(len(digits)) for k, label in enumerate(labels)
    )


def number(field: str) -> float | None:
    """The field's value, with a decimal point or a decimal comma. None if it is not a number."""
    if not field.isascii():
        field = field.translate(_TO_ASCII)
    return float(field.replace(",", ".")) if _NUMBER.fullmatch(field) else None


def as_integer(label: str) -> str:
    """`2` for `2.0` and `2.000e+00`. Any other label stays as it is."""
    value = None if is_integer(label) else number(label)
    return str(int(value)) if value is not None and value.is_integer() and abs(value) < 2**53 else label
