"""`recording`: windows of a long table. Its episodes, and those of `drawn`, are the same everywhere."""

import bz2
import json
import pickle
from datetime import date, datetime, timedelta
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from dense import from_rest
from ratios import optimum
from test_drawn import pushes, walk

from dmac_gym import compare, drawn, load_network, recording
from dmac_gym.policies.sources import disturbance_source
from dmac_gym.tasks.table import BENCHMARK_TASKS

NET = load_network("tree:7", candidates="slow")
LONG = np.random.default_rng(0).normal(0, 0.3, (300, 7))
BOTH = pytest.mark.parametrize("disturbance", [recording(LONG), drawn(walk)], ids=["recording", "drawn"])


def table(times="%Y-%m-%d %H:%M", hours=96, order=1):
    """Hourly from the 30th of March. Node 2 has the hour's number, and node 5 has 1."""
    start = datetime(2025, 3, 30)
    return "time,5,2\n" + "".join(
        f"{start + timedelta(hours=k):{times}},1,{k}\n" for k in range(hours)[::order]
    )


def hours_of(source):
    return disturbance_source(source, NET).value[:, 2].tolist()


@pytest.mark.slow
def test_each_episode_is_a_window_of_the_rows_and_any_may_be_drawn():
    played = pushes(recording(LONG, rows=slice(50, 155)), 60)
    starts = [next(k for k in range(201) if np.allclose(w, LONG[k : k + 100])) for w in played]
    assert set(starts) == set(range(50, 56))
    assert np.allclose(pushes(recording(LONG, rows=slice(-120, None), windows=False), 2), LONG[180:280])


@BOTH
@pytest.mark.slow
@pytest.mark.parametrize("task", BENCHMARK_TASKS)
def test_single_vector_and_compare_play_the_same_episodes(task, disturbance):
    given = {"disturbance": pickle.loads(pickle.dumps(disturbance)), "horizon": 10}
    env, envs = gym.make(f"dmac_gym/{task}", **given), gym.make_vec(f"dmac_gym/{task}", 2, **given)
    envs.reset(seed=0)
    together, costs, optima = np.array([envs.step(np.zeros((2, 6)))[1] for _ in range(21)]), [], []
    for k in range(2):
        for seed, steps in ((k, slice(10)), (None, slice(11, 21))):
            env.reset(seed=seed)
            alone = [env.step(np.zeros(6)) for _ in range(10)]
            assert [step[1] for step in alone] == pytest.approx(together[steps, k])
            costs.append(sum(step[4]["cost"] for step in alone))
            optima.append(costs[-1] / (1 - sum(step[1] for step in alone)))
    rows = compare(NET, ["zero", "hindsight"], disturbance, task=task, episodes=2, horizon=10).rows
    assert [70 * row.mean_cost for row in rows] == pytest.approx(
        [np.mean(costs[::2]), np.mean(optima[::2])], 1e-5
    )


@BOTH
@pytest.mark.slow
def test_the_simulator_plays_them_too(disturbance):
    torch = pytest.importorskip("torch")
    from dmac_gym.learning import Simulator

    sim = Simulator(disturbance=disturbance, horizon=10)
    sim.reset(seed=5)
    returns = sum(sim.step(torch.full((36,), 0.1))[1] for _ in range(10))
    for k, task in enumerate(BENCHMARK_TASKS):
        env = gym.make(f"dmac_gym/{task}", disturbance=disturbance, horizon=10)
        env.reset(seed=5 + k)
        assert sum(env.step(np.full(6, 0.1))[1] for _ in range(10)) == pytest.approx(
            float(returns[k]), abs=1e-4
        )


def test_a_window_has_its_own_optimum():
    env = gym.make("dmac_gym/Mixed-v1", disturbance=recording(LONG), horizon=10)
    env.reset(seed=0)
    steps, levels = zip(*((env.step(np.zeros(6)), env.unwrapped.x) for _ in range(10)), strict=True)
    best = optimum(NET, env.unwrapped.a, LONG[(levels[0] == LONG).all(axis=1).argmax() :][:10])
    assert sum(s[1] for s in steps) == pytest.approx(1 - sum(s[4]["cost"] for s in steps) / best, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*newest first")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("times", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M+02:00"])
def test_rows_are_counted_oldest_first_or_are_dates_as_written(write, times, order):
    path = write(table(times, order=order))
    for rows in (
        slice(24, 48),
        slice("2025-03-31", "2025-04"),
        slice(date(2025, 3, 31), datetime(2025, 4, 1)),
    ):
        assert hours_of(recording(path, rows=rows, missing=0)) == list(range(24, 48))
    for rows in ("90:", "-6..", "2025-04-02T18:00.."):
        assert hours_of(f"{path},rows={rows},missing=0") == list(range(90, 96))


def test_a_frame_is_cut_by_its_index_filled_and_scaled(write):
    frame = pd.read_csv(write(table()), index_col=0, parse_dates=True)
    given = recording(frame, rows=slice(frame.index[3], frame.index[4]), missing=0.5, scale=-2)
    assert disturbance_source(given, NET).value.tolist() == [[-1, -1, -6, -1, -1, -2, -1]]


def test_the_key_of_stored_figures_follows_the_pushes(tmp_path):
    def identity(w, **options):
        np.save(tmp_path / "w.npy", w)
        given = recording(tmp_path / "w.npy", **{"rows": slice(20)} | options)
        return disturbance_source(given, NET).identity

    edited = np.where(np.arange(300)[:, None] == 19, 0, LONG)
    others = [
        identity(edited),
        identity(LONG, windows=False),
        identity(LONG, scale=-1),
        identity(LONG, rows=slice(21)),
    ]
    assert identity(LONG) == identity(LONG[:50]) and len({identity(LONG), *others} - {None}) == 5


def test_pushes_far_from_the_power_get_the_scale_that_fits():
    with pytest.warns(UserWarning, match="has 1.6e.04 times the power, 0.1, .* scale by 0.00791"):
        from_rest(NET, recording(np.full((100, 7), 40)))


@pytest.mark.slow
def test_the_command_takes_the_arguments_after_commas(command, write):
    path = write(table())
    given = recording(path, rows=slice(None, "2025-04"), missing=0, scale=-0.03)
    flags = "--controller", "minimax", "--horizon", 20, "--json", "--jobs", 2
    _, out, _ = command(
        "compare", "tree:7", "--disturbance", f"{path},scale=-0.03,missing=0,rows=..2025-04", *flags
    )
    assert (
        json.loads(out)["rows"][0]["mean_cost"]
        == compare("tree:7", "minimax", given, horizon=20).rows[0].mean_cost
    )
    spec = from_rest(NET, given, horizon=20).spec
    assert hours_of(json.loads(spec.to_json())["kwargs"]["disturbance"]) == hours_of(given)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table(), "windows", "missing for 5 node.* give missing=0"),
        (table(), "missing=0,row=0:5", "unknown option of a recording 'row'"),
        ("day,,5\n1,40.5,1\n2,41.5,1\n3,42.5,1\n", "missing=0", "column 2: '' is not a node"),
        (table(), "missing=nan", "missing is nan"),
        (table(), "scale", "scale is ''"),
        (table(), "windows=maybe", "windows is 'maybe'"),
        (table(), "rows=50", "rows is '50'; give two numbers or two dates"),
        (table(), "rows=5..2025-04-01", "two numbers or two dates"),
        (table(), "rows=..1/4/2025", "two numbers or two dates"),
        (table(), "missing=0,rows=96..", "chooses no row: there are 96"),
        (table(), "missing=0,rows=2026-01..", "run from 2025-03-30T00:00:00 to 2025-04-02T23:00:00"),
        (table(), "missing=0,rows=..50", "too few rows"),
        (table("%H:%M"), "missing=0,rows=2025-04..", "each row needs a date"),
        ("date,2\n01/03/2025,1\n02/03/2025,2\n03/03/2025,3\n", "missing=0,rows=2025-03..", "needs a date"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_argument_is_named(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        from_rest(NET, f"{write(content)},{options}")


def test_dates_that_leave_out_no_row_get_a_notice(write):
    with pytest.warns(UserWarning, match="leaves out no row: the times run from 2025-03-30"):
        assert len(recording(write(table()), rows=slice("2024-04-01", None), missing=0).read(NET)) == 96


INPUTS, PATH = Path(__file__).parents[1] / "inputs", load_network("path:3")


def first_node(source):
    return disturbance_source(source, PATH).value[:, 0].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cut", ["2025-07-01T03:00+02:00", "2025-07-01T01:00Z", "20250630T2100-0400"])
def test_a_bound_with_an_offset_is_an_instant(cut):
    path = INPUTS / "with_offsets.csv"
    for source in (path, pd.read_csv(path, index_col=0, parse_dates=True).tz_convert("Asia/Tokyo")):
        for bound in (cut, pd.Timestamp(cut)):
            assert first_node(recording(source, rows=slice(bound, None))) == [3, 4]
            assert first_node(recording(source, rows=slice(None, bound))) == [0, 1, 2]
    assert first_node(f"{path},rows={cut}..") == [3, 4]
    assert first_node(recording(path, rows=slice(cut, None)).name) == [3, 4]


@pytest.mark.parametrize("times", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M CEST"])
def test_a_bound_with_an_offset_gets_a_notice_if_the_times_have_none(write, times):
    given = recording(write(table(times)), rows=slice("2025-04-02T18:00+02:00", None), missing=0)
    with pytest.warns(UserWarning, match="the times give no offset"):
        assert hours_of(given) == list(range(90, 96))


def test_a_bound_without_dashes_is_no_year(write):
    path = write(table())
    for bound, count in {"20250331": 24, "2025033106": 30, "20250331T0600": 30}.items():
        assert hours_of(recording(path, rows=slice(None, bound), missing=0)) == list(range(count))
    with pytest.raises(ValueError, match="two dates that exist"):
        recording(path, rows=slice(None, "202504"))
    with pytest.warns(UserWarning, match="leaves out no row: there are 96, and a date is written as"):
        hours_of(f"{path},missing=0,rows=..20250331")


def test_two_digit_years_are_cut_in_their_century():
    assert first_node(recording(INPUTS / "two_digit_years.csv", rows=slice("2000", None))) == [2, 3, 4]


@pytest.mark.filterwarnings("ignore:.*do not rise evenly")
def test_dates_that_choose_scattered_rows_get_a_notice():
    with pytest.warns(UserWarning, match="do not all follow one another"):
        first_node(recording(INPUTS / "midnight_keeps_date.csv", rows=slice("2025-03-04T22", None)))


@pytest.mark.parametrize("given", [Path, pd.read_csv])
def test_a_column_of_totals_is_left_out_by_its_heading(given):
    path = INPUTS / "with_a_total.csv"
    with pytest.raises(ValueError, match=r"'system' is not a node.* ignore="):
        first_node(given(path))
    assert first_node(recording(given(path), ignore="system")) == [0, 1, 2, 3, 4]
    assert first_node(recording(given(path), ignore=["SYSTEM", 0], missing=7)) == [7] * 5
    assert first_node(recording(path, ignore=["system", "time"]).name) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="'total', which heads no column"):
        first_node(recording(given(path), ignore="total"))
    with pytest.raises(ValueError, match="has no headings"):
        first_node(recording(np.ones((5, 4)), ignore="3"))


@pytest.mark.parametrize("given", [recording, np.ma.array, list, lambda w: recording(list(w))])
def test_what_is_masked_is_not_played(given):
    w = np.ma.masked_equal(np.where(np.arange(300)[:, None] == 50, -9999, LONG), -9999)
    with pytest.raises(ValueError, match=r"index \[50, 0\].* masked"):
        from_rest(NET, given(w))
    assert np.array_equal(recording(w, rows=slice(51, None)).read(NET), LONG[51:])


@pytest.mark.parametrize("name", ["w.csv.bz2", "w.csv.xz", "w.csv.zip", "w.tar.gz", "w.npy.gz"])
def test_a_packed_file_is_told_so(write, name):
    path = write(bz2.compress(table().encode()), name)
    for use in (
        lambda: from_rest(NET, path),
        lambda: from_rest(NET, f"{path},missing=0"),
        lambda: recording(path),
        lambda: compare(NET, path),
    ):
        with pytest.raises(ValueError, match=r"is packed.* unpack it"):
            use()
