"""Reads the times of a recording, puts its rows in their order, and reports gaps and repeats."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.networks.labels import number

Column: TypeAlias = tuple[str, list[str]]  # a heading, and the fields below it
Parts: TypeAlias = dict[str, Any]  # of one row's time, by name: "year", "hour", "clock" and so on

HOUR, DAY = 3600, 86400
_AS_IN_FILE = "each row is played as one step, in the order given"
_SUMMARY = re.compile(r"(?i)\b((sub)?totals?|sum(me)?|average|avg|mean|median|(?<!\d )min|max|m..imum|std)\b")
_DATE_OR_CLOCK = re.compile(r"\d+([-/.])\w+\1\d+|\d:\d\d").search
# What a plain number counts, by its heading. Any other heading makes it a "count".
_UNIT = re.compile(
    r"(?P<row>^$|index|unnamed)|(?P<year>year)|(?P<month>month)|(?P<day>day|^date$)|(?P<hour>hour|^hr?$)"
    r"|(?P<minute>minute)|(?P<second>second)|(?P<period>period|interval)|(?P<step>step|^k$)|(?P<count>time)"
)
_SECONDS = {"hour": HOUR, "minute": 60, "second": 1}
# Times with no year start again, as hours do after 23. For each largest part: a unit, and the cycles in it.
_CYCLES = {
    "month": (DAY, (365, 366)),
    "day": (DAY, (7, 28, 29, 30, 31, 365, 366)),
    "clock": (HOUR, (12, 24)),
    "hour": (HOUR, (12, 24)),
    "minute": (60, (60,)),
    "period": (1, (24, 48, 96)),
    "count": (1, (24,)),
}
# Clocks in Europe, North America and Oceania change on the Sunday in the week that starts (month, day).
_CLOCK_CHANGES = {HOUR: ((3, 8), (3, 25), (9, 24), (10, 1)), -HOUR: ((4, 1), (10, 25), (11, 1))}

# The pieces of dates and clock times, as people write them.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"^((?:19|20)\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)(?:t?([0-2]\d)(\d\d)?(\d\d)?)?)?(?![\d:])")
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,9}) days?,? )?(?<!\d)(?P<h>\d{1,9})"
    r"(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))?|(?=\s?[ap]\.?m\b))(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_m>\d\d)?)?"
)
_SUMMER_ZONE = re.compile(r"[a-z]{1,2}dt|[cew]est|bst|mesz").fullmatch
_ZONE = re.compile(r"z|utc|gmt|[a-z]{1,2}st|[cew]et|mez").fullmatch
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of|h|uhr").fullmatch


@dataclass(frozen=True)
class _Times:
    """One way to read the times of all rows."""

    seconds: Floats  # or plain numbers, where the unit is unknown
    largest: str  # the name of the largest part that they have
    local_days: Ints | None = None  # since 1970, where the times have a year but no zone
    dates: Floats | None = None  # seconds since 1970 on the clock as written, where the times have a year

    def uneven(self, order: Ints) -> list[int]:
        """The places in `order` whose time does not follow the one before it by the usual step."""
        steps, (unit, cycles) = np.diff(self.seconds[order]), _CYCLES.get(self.largest, (1, ()))
        rising = np.sort(steps[steps > 0])
        usual = rising[(len(rising) - 1) // 2] if len(rising) else unit
        laps = [0, *(unit * cycle for cycle in cycles if unit * cycle >= 2 * usual)]
        # A fifth either way is allowed, because months differ in length.
        even = (np.abs(steps[:, None] + laps - usual) <= usual / 5).any(axis=1)
        odd = np.flatnonzero(~even).tolist()
        return [k + 1 for k in odd if not self._clock_changes(order[k], steps[k] - usual)]

    def _clock_changes(self, row: int, jump: float) -> bool:
        if self.local_days is None or jump not in _CLOCK_CHANGES:
            return False
        day = date(1970, 1, 1) + timedelta(int(self.local_days[row]))
        weeks = _CLOCK_CHANGES[int(jump)]
        return day.weekday() == 6 and any(day.month == m and 0 <= day.day - d < 7 for m, d in weeks)

    def best_order(self) -> Ints:
        given = np.arange(len(self.seconds))
        # Days are spread apart, so that the 25th hour of a long day sorts before the first of the next.
        key = self.seconds if self.local_days is None else self.seconds + DAY * self.local_days
        rising = key.argsort(kind="stable")
        if self.largest == "year" and len(np.unique(key)) == len(key):
            return rising
        # Sorting would mix up times that start again or repeat, so the most even order is taken.
        orders = [given] if self.largest == "row" else [given, given[::-1], rising]
        return min(orders, key=lambda order: len(self.uneven(order)))


def look_like_times(fields: list[str]) -> bool:
    """Whether most are dates or clock times, or are numbers that rise evenly."""
    values = [n for field in fields if (n := number(field)) is not None and math.isfinite(n)]
    if 2 * len(values) > len(fields):
        return not _Times(np.array(values), "period").uneven(np.arange(len(values)))
    return 2 * sum(bool(_DATE_OR_CLOCK(field) or _split_timestamp(field)) for field in fields) > len(fields)


def has_dates(span: slice) -> bool:
    return isinstance(span.start, np.datetime64) or isinstance(span.stop, np.datetime64)


def in_time_order(
    columns: list[Column], places: Sequence[str], report: Callable[[str], None], span: slice
) -> list[int]:
    """The rows that are the steps in `span`, oldest first. `places` names each row in messages."""
    rows, seconds = _steps(columns, places, report)
    if not has_dates(span):
        chosen, extent = rows[span], f"there are {len(rows):,}"
    elif seconds is None:
        raise ValueError("rows has dates, so each row needs a date, as in 2025-03-01; or give rows numbers")
    else:
        dates = seconds.astype(np.int64).astype("M8[s]")
        first, stop = span.start, dates.max() + 1 if span.stop is None else span.stop
        chosen = np.compress((dates < stop) & (first is None or dates >= first), rows).tolist()
        extent = f"the times run from {dates.min()} to {dates.max()}"
    if rows and not chosen:
        raise ValueError(f"rows chooses no row: {extent}")
    if len(chosen) == len(rows) and has_dates(span):  # a wrong year would mix training and testing
        report(f"rows leaves out no row: {extent}")
    return chosen


def _steps(
    columns: list[Column], places: Sequence[str], report: Callable[[str], None]
) -> tuple[list[int], Floats | None]:
    """The rows that are steps, oldest first, and their `dates` if those are beyond doubt."""
    shown = [" ".join(fields[k] for _, fields in columns).strip() for k in range(len(places))]
    headings = " ".join(heading for heading, _ in columns).strip()
    skipped = [k for k, text in enumerate(shown) if _SUMMARY.search(text) or text == headings != ""]
    skipped = skipped if len(skipped) < len(places) else []  # as in a column that says "hourly mean"
    if skipped:
        report(f"{len(skipped)} row(s) are skipped as totals or headers, first {places[skipped[0]]}")
    rows = sorted({*range(len(places))} - {*skipped})
    parts = _parts_by_row([(heading, [fields[k] for k in rows]) for heading, fields in columns])
    timed = [row for row in parts if row]
    readings = [(len(t.uneven(order := t.best_order())), order, t) for t in _readings(timed)]
    readings.sort(key=lambda reading: reading[0])
    if len(timed) < len(rows) or not readings:
        untimed = [k for k, row in zip(rows, parts, strict=False) if not row] or rows
        for k in untimed if readings and len(timed) > len(untimed) else ():
            # A step whose time was lost leaves a gap. A row of sums leaves none.
            if not re.search(r"\d", shown[k]) and (k in (rows[0], rows[-1]) or not readings[0][0]):
                raise ValueError(f"{places[k]} has no time; give it one, or remove it if it is not a step")
        if any(shown[k] for k in rows):
            k = untimed[0]
            report(f"{places[k]}: the times from {shown[k]!r:.40} on cannot all be read; {_AS_IN_FILE}")
        return rows, None
    faults, order, times = readings[0]
    if any(count <= 2 * faults and (other != order).any() for count, other, _ in readings):
        report(f"the dates' order depends on whether the day comes first, so write 2025-03-01; {_AS_IN_FILE}")
        return rows, None
    moves, rows = np.diff(order), [rows[k] for k in order]
    if (moves < 0).any():
        found = "newest first, so their order is turned" if (moves < 0).all() else "out of order, and sorted"
        report(f"the rows are {found}; the first step is {places[rows[0]]}, at {shown[rows[0]]!r:.40}")
    if uneven := times.uneven(order):
        before, k = rows[uneven[0] - 1], rows[uneven[0]]
        repeated = times.seconds[order[uneven[0]]] in times.seconds[order[: uneven[0]]]
        report(
            f"{places[k]}: the times do not rise evenly at {shown[k]!r:.40}, which "
            f"{'is repeated' if repeated else f'follows {shown[before]!r:.40}'} "
            f"({len(uneven):,} such step(s) in all); each row is still played as one step"
        )
    doubt = any(count <= 2 * faults and (t.seconds != times.seconds).any() for count, _, t in readings)
    return rows, None if doubt or times.dates is None else times.dates[order]


def _parts_by_row(columns: list[Column]) -> list[Parts]:
    """Each row's time, gathered from all columns. It is empty where a part is missing or cannot be read."""
    read = [(fields, parts) for heading, fields in columns if any(parts := _parts(heading, fields))]
    # The numbers of the rows say nothing where there are real times.
    read = [column for column in read if not any("row" in row for row in column[1])] or read
    for fields, parts in read[:-1]:
        for k in range(1, len(fields)):
            if not fields[k]:  # a date is often written only beside the day's first hour
                parts[k] = parts[k - 1]
    rows = zip(*(parts for _, parts in reversed(read)), strict=True)  # so the leftmost column wins
    return [{name: value for part in row for name, value in part.items()} if all(row) else {} for row in rows]


def _parts(heading: str, fields: list[str]) -> list[Parts]:
    values = {field: n for field in fields if (n := number(field)) is not None and math.isfinite(n)}
    compact = all(map(_COMPACT.fullmatch, values))  # then numbers such as 20250301 are dates
    stamps = {field: _split_timestamp(field) for field in {*fields} if compact or field not in values}
    if values and sum(map(values.__contains__, fields)) > sum(bool(stamps.get(field)) for field in fields):
        unit = (found.lastgroup if (found := _UNIT.search(heading.lower())) else None) or "count"
        return [{unit: values[field]} if field in values else {} for field in fields]
    parts = [stamps.get(field) or {} for field in fields]
    if all("date" in row and not row.get("clock") for row in parts if row):  # pandas adds 00:00 to a date
        return [row and {"date": row["date"]} for row in parts]
    return [{"zone": np.nan} | row if "clock" in row else row for row in parts]


def _readings(rows: list[Parts]) -> Iterator[_Times]:
    """The times, once for each order of day, month and year in which all the dates exist."""
    names = {name for row in rows for name in row}
    parts = {name: np.array([row.get(name, 0) for row in rows]) for name in names - {"date"}}
    if names and "date" not in names:
        yield _combined(parts)
    for order in ("dmy", "mdy", "ymd") if "date" in names else ():
        dates = {words: words and _read_date(words, order) for words in {row.get("date") for row in rows}}
        if all(dates.values()):
            year, month, day = np.array([dates[row["date"]] for row in rows]).T
            # A column of month names may have its years and days in columns beside it.
            named = all(len(words or ()) == 1 for words in dates)
            dated = {"month": month} | ({} if named else {"day": day})
            yield _combined(parts | dated | ({"year": year} if year.all() else {}))


def _combined(parts: dict[str, Any]) -> _Times:
    largest = next(name for name in ("year", *_CYCLES, "second", "step", "row", "zone") if name in parts)
    ones = np.ones(len(parts[largest]))
    month, day = parts.get("month", ones), parts.get("day", ones)
    year = parts.get("year", 2000 if ((month == 2) & (day == 29)).any() else 2001)
    if len({*month}) == 12 and (np.diff(month) >= 0).all() and (np.diff(year * ones) < 0).any():
        year = 2001  # a typical year is put together from months of different years
    months = np.clip((year - 1970) * 12 + month - 1, -20_000, 90_000).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]").astype(np.int64) + day - 1
    seconds = days * DAY + parts.get("clock", sum(parts.get(n, 0) * size for n, size in _SECONDS.items()))
    # An offset beyond any real zone is the end of an interval, as in 22:00-23:00.
    zoned = largest == "year" and (np.abs(parts.get("zone", np.nan)) <= 14 * HOUR).all()
    counter = next((name for name in ("period", "count", "step", "row") if name in parts), None)
    if counter and not parts.keys() & {"clock", "minute"} and len({*seconds}) < max(2, len(ones)):
        count, span = parts[counter], HOUR if "hour" in parts else DAY
        if largest == counter or (counter != "period" and len({*count}) == len(count)):
            return _Times(count, counter)
        # Periods divide the day. The days on which clocks change have an hour's worth more or fewer.
        n = np.ptp(count) + min(np.diff(np.unique(count)), default=1)
        n = next((usual for usual in (24, 48, 96, 288) if abs(n - usual) <= usual / 24), n)
        seconds = seconds + (count - count.min()) * span / n
    local_days = np.clip(days, -700_000, 2_900_000) if largest == "year" and not zoned else None
    dates = seconds if largest == "year" else None
    return _Times(seconds - parts["zone"] if zoned else seconds, largest, local_days, dates)


def _split_timestamp(field: str) -> Parts | None:
    """Those of "date" (its words), "clock" and "zone" (seconds) that it has. None if it is no timestamp."""
    # An interval counts by its start. A place such as Europe/Oslo is the same in every row.
    text = re.sub(r" [-–] .*\d:\d\d.*|[a-z]{4,}/[a-z_]+", "", field.lower())
    if compact := _COMPACT.match(text):  # 20250301T0100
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
            parts.setdefault("zone", HOUR * bool(_SUMMER_ZONE(word)))
        elif not _FILLER(word):
            return None
    return (parts | {"date": tuple(words)} if words else parts) or None


def _read_date(words: Sequence[str], order: str) -> tuple[int, int, int] | None:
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
    known |= {part: value + 2000 * (part == "y") for part, value in zip(free, short, strict=False)}
    with suppress(KeyError, ValueError):
        day = date(known.get("y", 2000), known["m"], known.get("d", 1))
        return known.get("y", 0), day.month, day.day
    return None
