"""Reads one date or clock time, as people write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import Any, TypeAlias

Parts: TypeAlias = dict[str, Any]  # of one row's time, by name: "year", "hour", "clock" and so on

HOUR, DAY = 3600, 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
COMPACT = re.compile(r"^((?:19|20)\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)(?:t?([0-2]\d)(\d\d)?(\d\d)?)?)?(?![\d:])")
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,9}) days?,? )?(?<!\d)(?P<h>\d{1,9})"
    r"(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))?|(?=\s?[ap]\.?m\b))(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_m>\d\d)?)?"
)
_SUMMER_ZONE = re.compile(r"[a-z]{1,2}dt|[cew]est|bst|mesz").fullmatch
_ZONE = re.compile(r"z|utc|gmt|[a-z]{1,2}st|[cew]et|mez").fullmatch
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of|h|uhr").fullmatch


def split_timestamp(field: str) -> Parts | None:
    """Those of "date" (its words), "clock" and "zone" (seconds) that it has. None if it is no timestamp.

    "named" marks a zone that has only a name, such as CET, so that its true offset is not known.
    """
    # An interval counts by its start. A place such as Europe/Oslo is the same in every row.
    text = re.sub(r" [-–] .*\d:\d\d.*|[a-z]{4,}/[a-z_]+", "", field.lower())
    if compact := COMPACT.match(text):  # 20250301T0100
        clock = f" {compact[4]}:{compact[5] or '00'}:{compact[6] or '00'}" if compact[4] else ""
        text = " ".join(compact.groups("")[:3]) + clock + text[compact.end() :]
    parts: Parts = {}
    if found := _CLOCK.search(text):
        n = {name: float(found[name] or 0) for name in ("days", "h", "m", "s", "zone_h", "zone_m")}
        hour = n["h"] % 12 + 12 * (found["half"] == "p") if found["half"] else n["h"]
        parts["clock"] = n["days"] * DAY + hour * HOUR + n["m"] * 60 + n["s"]
        if found["sign"]:
            parts["zone"] = (n["zone_h"] * HOUR + n["zone_m"] * 60) * int(found["sign"] + "1")
        text = f"{text[: found.start()]} {text[found.end() :]}"
    words = []
    for word in re.findall(r"q[1-4]|\d+|[^\W\d_]+", text):
        if (word.isdecimal() and len(word) <= 4) or word[:3] in _MONTHS:
            words.append(word)
        elif re.fullmatch("q[1-4]", word):
            words.append(_MONTHS[3 * int(word[1]) - 3])
        elif _SUMMER_ZONE(word) or _ZONE(word):  # for the steps, only the change to summer time matters
            if "zone" not in parts and word not in ("z", "utc", "gmt"):
                parts["named"] = True
            parts.setdefault("zone", HOUR * bool(_SUMMER_ZONE(word)))
        elif not _FILLER(word):
            return None
    return (parts | {"date": tuple(words)} if words else parts) or None


def read_date(words: Sequence[str], order: str) -> tuple[int, int, int] | None:
    """The year (0 if none is given), month and day. `order` places the numbers that could be any of them."""
    known, short = {}, []
    for word in words:
        if not word.isdecimal():
            known["m"] = _MONTHS.index(word[:3]) + 1
        elif len(word) == 4:
            known["y"] = int(word)
        else:
            short.append(int(word))
    free = [part for part in ("ymd" if len(words[0]) == 4 else order) if part not in known]
    if len(known) + len(short) != len(words) or len(short) > len(free):
        return None
    for part, value in zip(free, short, strict=False):  # years of two digits run from 1969, as in POSIX
        known[part] = value if part != "y" else value + (1900 if 69 <= value < 100 else 2000)
    with suppress(KeyError, ValueError):
        day = date(known.get("y", 2000), known["m"], known.get("d", 1))
        return known.get("y", 0), day.month, day.day
    return None
