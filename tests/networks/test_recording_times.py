"""A recording plays oldest first, however its times are written, and what is amiss with them is said."""

import warnings
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dmac_gym import load_network
from dmac_gym.networks.readers.tables import read_recorded
from dmac_gym.policies.sources import disturbance_source

INPUTS = Path(__file__).parents[1] / "inputs"
NETWORK = load_network("path:3")
ROWS = [[0.1, 0, -0.1], [0.4, 0, -0.2], [0.7, 0, -0.3]]


def read(source):
    """The rows, and all notices as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = disturbance_source(source, NETWORK).value.tolist()
    return rows, "\n".join(str(notice.message) for notice in caught)


@pytest.fixture
def play(write):
    """Writes the times in some order, and gives the place in `times` of each step that is read."""

    def play(heading, times, order=None):
        lines = [f"{times[k]};{k};0.5;0\n" for k in (range(len(times)) if order is None else order)]
        rows, notices = read(write(f"{heading};0;1;2\n" + "".join(lines), "w.csv"))
        return [row[0] for row in rows], notices

    return play


def check_every_order(play, heading, times, *, shuffled=True):
    steps = list(range(len(times)))
    assert play(heading, times) == (steps, "")
    orders = {"order is turned": steps[::-1], "sorted": np.random.default_rng(3).permutation(steps)}
    for notice, order in list(orders.items())[: 1 + shuffled]:
        played, notices = play(heading, times, order)
        assert played == steps and notice in notices and "evenly" not in notices


@pytest.mark.parametrize("given", [Path, pd.read_csv, lambda path: pd.read_csv(path, index_col=0)])
def test_the_exports_in_the_inputs(given):
    for name, notice in [("newest_first", "order is turned"), ("gap", "evenly at '01.03.2025 09:00'")]:
        rows, notices = read(given(INPUTS / f"{name}.csv"))
        assert rows == ROWS and notice in notices
    assert read(given(INPUTS / "two_exports.csv"))[0] == ROWS
    assert read(given(INPUTS / "split_date.csv")) == (ROWS, "")
    with pytest.raises(ValueError, match=r"(line 4|row 2) has no time"):
        read(given(INPUTS / "sum_row.csv"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heading", "form"),
    [
        *(("time", f"{day} %H:%M") for day in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%y-%m-%d")),
        *(("time", form) for form in ("%Y-%m-%dT%H:%M:%S.%fZ", "%Y%m%d%H", "%Y%m%dT%H%M%S", "%c")),
        *(("time", form) for form in ("%m/%d/%Y %I:%M:%S %p", "%A, %B %d, %Y %I %p", "%d-%b-%y %H:%M %Z")),
        ("time", "%d.%m.%Y %H:00 - %d.%m.%Y %H:59"),
        ("time", "%d.%m.%Y %H:00-%H:59"),
        ("Date;Time", "%d/%m/%Y;%I:%M %p"),
        ("time;day;date", "%H:%M;%a;%d %b %Y"),
        ("date;hour", "%Y-%m-%d 00:00:00;%H"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
        ("Day;Month;Year;Period", "%d;%B;%Y;%H"),
        ("year;day;hour", "%Y;%j;%H"),
    ],
)
def test_hours_over_new_year(play, heading, form):
    times = [(datetime(2024, 12, 30, 20, tzinfo=UTC) + timedelta(hours=k)).strftime(form) for k in range(60)]
    check_every_order(play, heading, times)
    played, notices = play(heading, times, [*range(30), *range(31, 60)])
    assert played == [*range(30), *range(31, 60)] and "line 32: the times do not rise evenly" in notices


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y-%m", "%b %Y", "%b-%y", "%Y%m"])
def test_calendar_months_are_even(play, form):
    check_every_order(play, "month", pd.date_range("2023-11-01", periods=18, freq="MS").strftime(form))


@pytest.mark.parametrize(
    "times",
    [range(30), np.arange(30) / 4, [f"{k}:30" for k in range(30)], range(1740787200, 1740790200, 100)],
)
def test_elapsed_times(play, times):
    check_every_order(play, "time", times)


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("hour", [*range(6, 24), *range(6)]),
        ("hour", [*range(1, 25)] * 2),
        ("time", ["23:00", "0:00", "1:00"]),
        ("time", ["11:30 PM", "12:00 AM", "12:30 AM"]),
        ("day", [*range(15, 29), *range(1, 15)]),
        ("month", ["Nov", "Dec", "Jan", "Feb"]),
        ("Date/Time", ["12/31 23:00:00", "12/31 24:00:00", "01/01 01:00:00"]),
    ],
)
def test_times_that_start_again_are_not_sorted(play, heading, times):
    check_every_order(play, heading, times, shuffled=False)


@pytest.mark.slow
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize(
    ("zone", "eve"),
    [
        ("Europe/Berlin", "2025-03-29"),
        ("Europe/Berlin", "2025-10-25"),
        ("America/New_York", "2025-11-01"),
        ("Australia/Sydney", "2025-10-04"),
    ],
)
def test_daylight_saving_is_neither_a_gap_nor_a_repeat(play, zone, eve, freq):
    times = pd.date_range(eve, pd.Timestamp(eve) + timedelta(3), freq=freq, tz=zone, inclusive="left")
    check_every_order(play, "time", times.strftime("%d.%m.%Y %H:%M"), shuffled=False)
    check_every_order(play, "time", times.astype(str))
    check_every_order(play, "time", times.strftime("%Y-%m-%d %H:%M %Z"))
    periods = pd.Series(0, times).groupby(times.date).cumcount() + 1
    check_every_order(play, "date;period", [f"{time.date()};{k}" for time, k in periods.items()])


@pytest.mark.parametrize(
    ("heading", "times", "notice"),
    [
        ("hour", [0, 1, 1, 2], "line 4: the times do not rise evenly at '1', which is repeated"),
        ("time", [f"2025-03-01 0{k}:00" for k in (0, 1, 2, 1, 2, 3)], "line 5.*which is repeated"),
        ("time", [f"2025-03-02 0{k}:00" for k in (0, 1, 3, 4)], "line 4.*follows '2025-03-02 01:00'"),
        ("date", ["03/01/2025", "02/02/2025", "01/03/2025"], "whether the day comes first"),
        ("date", ["2025-02-27", "2025-02-28", "2025-02-30"], "cannot all be read"),
        ("date", ["1. Jan 2025", "1. Feb 2025", "1. Mär 2025"], "line 4.*cannot all be read"),
        ("hour", [0, 1, "", 3, 4], "line 4.*cannot all be read"),
        ("time", ["0 min", "15 min", "30 min"], "cannot all be read"),
        ("index", [2, 1, 0], "do not rise evenly"),
        ("date;hour", ["1.3.2025;22", ";23", "2.3.2025;0", ";1"], "^$"),
        ("date", [f"{1990 + 7 * month % 5}-{month}-01" for month in range(1, 13)], "^$"),
    ],
)
def test_rows_stay_where_their_times_show_no_better_order(play, heading, times, notice):
    played, notices = play(heading, times)
    assert played == list(range(len(times)))
    assert pd.Series([notices]).str.contains(notice).all(), notices


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("t,0,1,2\n0,.1,0,-.1\nT,2,1,0\n1,-.2,0,.4\n2,-.3,0,.7\n", ""),
        (",0,1,2\n0,.1,0,-.1\n,0,1,2\n1,.4,0,-.2\n2,.7,0,-.3\n", ""),
        ("Mon\nt,0,1,2\nh,l,l,l\n0,.1,0,-.1\nPage 2\nt,0,1,2\nh,l,l,l\n1,.4,0,-.2\n2,.7,0,-.3\n", "a note"),
        ("t,0,1,2\n0,.1,0,-.1\n1,.4,0,-.2\nSubtotal,.5,0,-.3\n2,.7,0,-.3\nMax,.7,0,-.1\n", "2 row(s)"),
    ],
)
def test_headers_and_totals_among_the_rows_are_not_steps(write, text, notice):
    rows, notices = read(write(text, "w.csv"))
    assert rows == ROWS and notice in notices and bool(notice) == bool(notices)


@pytest.mark.parametrize(("last", "notice"), [("0,1,2", "equals the header"), ("1.2,0,-.6", "is the sum")])
def test_a_doubtful_row_with_no_time_to_judge_by_gets_a_notice(write, last, notice):
    rows, notices = read(write(f"0,1,2\n.1,0,-.1\n.4,0,-.2\n.7,0,-.3\n{last}\n", "w.csv"))
    assert rows[:-1] == ROWS and notice in notices


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-10-26 02:00", periods=3, freq="h", tz="Europe/London") - timedelta(hours=2),
        pd.timedelta_range("23h", periods=3, freq="h"),
        pd.period_range("2024-12", periods=3, freq="M"),
        pd.period_range("2024Q4", periods=3, freq="Q"),
        pd.Index([5, 6, 7], name="step"),
        pd.MultiIndex.from_tuples([(1, 23), (1, 24), (2, 1)], names=["day", "hour"]),
    ],
)
def test_the_index_of_a_frame(index):
    frame = pd.DataFrame(ROWS, index)
    assert read(frame) == (ROWS, "")
    rows, notices = read(frame[::-1])
    assert rows == ROWS and "order is turned" in notices


def test_values_that_look_like_a_header_of_numbers_are_steps(write):
    assert read(write(",0,1,2,\n,2,0,1,\n,1,2,0,\n", "w.csv")) == ([[2, 0, 1], [1, 2, 0]], "")
    with pytest.raises(ValueError, match=r"missing for 1 node\(s\): '2'"):
        read(write("hour,0,1\n0,1,2\n1,5,5\n", "w.csv"))


def test_a_frame_that_the_user_turned_stays_turned():
    assert read(pd.DataFrame(ROWS[::-1])[::-1]) == (ROWS, "")


@pytest.mark.parametrize("given", [Path, pd.read_csv])
def test_nodes_without_a_column_get_the_missing_value(write, given):
    table = given(write("hour,2\n0,1\n1,3\n", "w.csv"))
    assert read_recorded(table, "w", NETWORK.labels, 0.5).tolist() == [[0.5, 0.5, 1], [0.5, 0.5, 3]]
    with pytest.raises(ValueError, match="missing for 2 node"):
        read_recorded(table, "w", NETWORK.labels)
    with pytest.raises(ValueError, match="'7' is not a node"):
        read_recorded(given(write("hour,2,7\n0,1,1\n", "w.csv")), "w", NETWORK.labels, 0.0)


@pytest.mark.parametrize("given", [Path, pd.read_csv])
@pytest.mark.parametrize(
    "name",
    [
        "day_starts_at_six",
        "first_row_named",
        "hours_as_hhmm",
        "midnight_keeps_date",
        "two_digit_years",
        "with_offsets",
        "year_starts_in_october",
    ],
)
def test_an_export_that_is_in_order_stays_so_and_is_turned_if_newest_first(write, given, name):
    header, *lines = (INPUTS / f"{name}.csv").read_text().splitlines(keepends=True)
    for order in (1, -1):
        rows, notices = read(given(write(header + "".join(lines[::order]), "w.csv")))
        assert [row[0] for row in rows] == [0, 1, 2, 3, 4] and ("turned" in notices) == (order < 0)


HOURS = pd.date_range("2025-10-24 06:00", periods=96, freq="h")
QUARTERS = pd.date_range("2025-10-24 06:00", periods=384, freq="15min", tz="Europe/Berlin")
DAYS = pd.date_range("2022-10-01", "2025-09-30")


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("date;hour", [f"{t - timedelta(hours=6):%F};{t.hour}" for t in HOURS.delete(30)]),
        ("day;hour", [f"{t - timedelta(hours=6):%d};{t.hour}" for t in HOURS]),
        ("time", [f"{t - timedelta(hours=6):%F} {t:%R}" for t in QUARTERS]),
        ("time", [f"{t - timedelta(hours=1):%F} {t:%R}" for t in HOURS]),
        ("time", HOURS.strftime("%F %I:%M")),
        ("date;hour", HOURS.strftime("%F;%H%M")),
        ("date;time", HOURS[14:22].strftime("%F;%H%M%S")),
        ("date;hour", QUARTERS[:120].strftime("%F;%H%M")),
        ("year;month;day", [f"{t.year + (t.month > 9)};{t.month};{t.day}" for t in DAYS]),
        ("date", pd.date_range("1968-12-10", periods=40).strftime("%m/%d/%y")),
        ("date", pd.date_range("1999-12-10", periods=40).strftime("%m/%d/%y")),
    ],
)
def test_a_date_that_changes_at_another_moment_than_the_clock_shuffles_nothing(play, heading, times):
    steps = list(range(len(times)))
    assert play(heading, times)[0] == play(heading, times, steps[::-1])[0] == steps


def test_days_that_come_newest_first_are_sorted_though_their_hours_rise(play):
    order = np.arange(72).reshape(3, 24)[::-1].ravel()
    assert play("time", HOURS[18:90], order)[0] == list(range(72))


@pytest.mark.parametrize(
    "times", [["start", 1, 2, 3], ["", 1, 2, 3], [0, 1, 2, "end"], ["initial", "1:00", "2:00", "3:00", "end"]]
)
def test_a_word_may_stand_for_the_first_or_the_last_time(play, times):
    steps = list(range(len(times)))
    played, notices = play("time", times)
    assert played == steps and "is played as a step" in notices
    if times[0] != "":  # a last row with no time at all may hold totals
        assert play("time", times, steps[::-1])[0] == steps
