"""Reads the times of a recording, puts its rows in their order, and reports gaps and repeats."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.networks.labels import number
from dmac_gym.networks.readers.tables.timestamps import COMPACT, DAY, HOUR, Parts, read_date, split_timestamp

Column: TypeAlias = tuple[str, list[str]]  # a heading, and the fields below it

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
# A date may change at another moment than the clock starts again, as in a log whose day starts at six or
# whose year starts in October. The time then slips back, and later forward, by one of these.
_SLIPS = [way * lap for lap in (12 * HOUR, DAY, 365 * DAY, 366 * DAY, 36525 * DAY) for way in (1, -1)]
# Clocks in Europe, North America and Oceania change on the Sunday in the week that starts (month, day).
_CLOCK_CHANGES = {HOUR: ((3, 8), (3, 25), (9, 24), (10, 1)), -HOUR: ((4, 1), (10, 25), (11, 1))}


@dataclass(frozen=True)
class _Times:
    """One way to read the times of all rows."""

    seconds: Floats  # or plain numbers, where the unit is unknown
    largest: str  # the name of the largest part that they have
    local_days: Ints | None = None  # since 1970, where the times have a year but no zone
    dates: Floats | None = None  # seconds since 1970 on the clock as written, where the times have a year
    in_utc: bool = False  # every time gives its offset, so `seconds` are since 1970 in UTC

    def uneven(self, order: Ints, slips: Sequence[int] = ()) -> list[int]:
        """The places in `order` whose time does not follow the one before it by the usual step."""
        steps, (unit, cycles) = np.diff(self.seconds[order]), _CYCLES.get(self.largest, (1, ()))
        rising = np.sort(steps[steps > 0])
        usual = rising[(len(rising) - 1) // 2] if len(rising) else unit
        laps = [0, *(lap for lap in (*slips, *(unit * cycle for cycle in cycles)) if abs(lap) >= 2 * usual)]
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
        # Keep or turn the file's order if it steps back only by `_SLIPS`, and sorting makes it no more even.
        for order in (given, given[::-1]) if self.largest in ("year", "month", "day") else ():
            steps, odd = np.diff(self.seconds[order]), self.uneven(order, _SLIPS)
            if all(steps[k - 1] >= 0 for k in odd) and len(odd) <= len(self.uneven(rising)):
                return order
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
    return 2 * sum(bool(_DATE_OR_CLOCK(field) or split_timestamp(field)) for field in fields) > len(fields)


def has_dates(span: slice) -> bool:
    return any(isinstance(end, np.datetime64 | datetime) for end in (span.start, span.stop))


def in_time_order(
    columns: list[Column], places: Sequence[str], report: Callable[[str], None], span: slice
) -> list[int]:
    """The rows that are the steps in `span`, oldest first. `places` names each row in messages."""
    rows, times, order = _steps(columns, places, report)
    if not has_dates(span):
        chosen, extent = rows[span], f"there are {len(rows):,}, and a date is written as in 2025-03-01"
    elif times is None or times.dates is None:
        raise ValueError("rows has dates, so each row needs a date, as in 2025-03-01; or give rows numbers")
    else:
        dates, inside = times.dates.astype(np.int64).astype("M8[s]"), np.ones(len(rows), bool)
        for end, keeps in ((span.start, np.greater_equal), (span.stop, np.less)):
            if isinstance(end, datetime) and times.in_utc:
                inside &= keeps(times.seconds, end.timestamp())
            elif isinstance(end, datetime):
                report(f"the times give no offset from UTC, so that of {end} in rows is not used")
                inside &= keeps(dates, np.datetime64(end.replace(tzinfo=None)))
            elif end is not None:
                inside &= keeps(dates, end)
        if (np.diff(steps := np.flatnonzero(inside[order])) > 1).any():
            report("the times step back, so the rows that are chosen do not all follow one another")
        chosen, extent = [rows[k] for k in steps], f"the times run from {dates.min()} to {dates.max()}"
    if rows and not chosen:
        raise ValueError(f"rows chooses no row: {extent}")
    # A wrong year, or a date that was taken for a number, would mix training and testing.
    if len(chosen) == len(rows) and (has_dates(span) or (span.stop or 0) > len(rows)):
        report(f"rows leaves out no row: {extent}")
    return chosen


def _steps(
    columns: list[Column], places: Sequence[str], report: Callable[[str], None]
) -> tuple[list[int], _Times | None, Ints]:
    """The rows that are steps, oldest first; their times, if all are beyond doubt; and the order of those."""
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
    untimed = [k for k, row in zip(rows, parts, strict=False) if not row]
    # A word, such as "start", may stand for the first or the last time.
    ends = [k for k in untimed if k in (rows[0], rows[-1]) and not re.search(r"\d", shown[k])]
    for k in untimed if readings and len(timed) > len(untimed) else ():
        # A step whose time was lost leaves a time gap. A row of sums leaves none, or is last and blank.
        may_be_step = k in ends or readings[0][0] or re.search(r"\d", shown[k])
        if not may_be_step or (k == rows[-1] and not shown[k]):
            raise ValueError(f"{places[k]} has no time; give it one, or remove it if it is not a step")
    if untimed != ends or not readings:
        if any(shown[k] for k in rows):
            k = (untimed or rows)[0]
            report(f"{places[k]}: the times from {shown[k]!r:.40} on cannot all be read; {_AS_IN_FILE}")
        return rows, None, np.arange(len(rows))
    for k in ends:
        report(
            f"{places[k]} has {shown[k]!r:.40} for a time, and is played as a step; remove it if it is none"
        )
    faults, order, times = readings[0]
    if any(count <= 2 * faults and (other != order).any() for count, other, _ in readings):
        report(f"the dates' order depends on whether the day comes first, so write 2025-03-01; {_AS_IN_FILE}")
        return rows, None, order
    first, last = ([k] if k in ends else [] for k in (rows[0], rows[-1]))
    moves, rows = np.diff(order), np.setdiff1d(rows, ends)[order].tolist()
    if len(moves) and (moves < 0).all():
        first, last = last, first
    if (moves < 0).any():
        found = "newest first, so their order is turned" if (moves < 0).all() else "out of order, and sorted"
        k = (first or rows)[0]
        report(f"the rows are {found}; the first step is {places[k]}, at {shown[k]!r:.40}")
    if uneven := times.uneven(order):
        before, k = rows[uneven[0] - 1], rows[uneven[0]]
        repeated = times.seconds[order[uneven[0]]] in times.seconds[order[: uneven[0]]]
        report(
            f"{places[k]}: the times do not rise evenly at {shown[k]!r:.40}, which "
            f"{'is repeated' if repeated else f'follows {shown[before]!r:.40}'} "
            f"({len(uneven):,} such step(s) in all); each row is still played as one step"
        )
    doubt = any(count <= 2 * faults and (t.seconds != times.seconds).any() for count, _, t in readings)
    return first + rows + last, None if doubt or ends else times, order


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
    compact = all(map(COMPACT.fullmatch, values))  # then numbers such as 20250301 are dates
    stamps = {field: split_timestamp(field) for field in {*fields} if compact or field not in values}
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
        dates = {words: words and read_date(words, order) for words in {row.get("date") for row in rows}}
        if all(dates.values()):
            year, month, day = np.array([dates[row["date"]] for row in rows]).T
            # A column of month names may have its years and days in columns beside it.
            named = all(len(words or ()) == 1 for words in dates)
            dated = {"month": month} | ({} if named else {"day": day})
            yield _combined(parts | dated | ({"year": year} if year.all() else {}))


def _combined(parts: dict[str, Any]) -> _Times:
    if "day" in parts and np.max(parts.get("hour", 0)) >= 100:  # these are no hours of a day, as in 2300
        parts["count"] = parts.pop("hour")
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
        # A count that runs against the dates starts again each day, though a short file may not repeat it.
        runs_on = counter != "count" or (np.diff(seconds[count.argsort()]) >= 0).all()
        if largest == counter or (counter != "period" and runs_on and len({*count}) == len(count)):
            return _Times(count, counter)
        # Periods divide the day. The days on which clocks change have an hour's worth more or fewer.
        n = np.ptp(count) + min(np.diff(np.unique(count)), default=1)
        n = next((usual for usual in (24, 48, 96, 288) if abs(n - usual) <= usual / 24), n)
        seconds = seconds + (count - count.min()) * span / n
    local_days = np.clip(days, -700_000, 2_900_000) if largest == "year" and not zoned else None
    dates = seconds if largest == "year" else None
    in_utc = bool(zoned) and "named" not in parts
    return _Times(seconds - parts["zone"] if zoned else seconds, largest, local_days, dates, in_utc)
