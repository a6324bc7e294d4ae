"""`recording`: windows of a long table. Its episodes, and those of `drawn`, are the same everywhere."""

import json
import pickle
from datetime import UTC, date, datetime, timedelta

import gymnasium as gym
import numpy as np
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
        slice(date(2025, 3, 31), datetime(2025, 4, 1, tzinfo=UTC)),
    ):
        assert hours_of(recording(path, rows=rows, missing=0)) == list(range(24, 48))
    for rows in ("90:", "-6..", "2025-04-02T18:00.."):
        assert hours_of(f"{path},rows={rows},missing=0") == list(range(90, 96))


def test_a_frame_is_cut_by_its_index_filled_and_scaled(write):
    frame = pytest.importorskip("pandas").read_csv(write(table()), index_col=0, parse_dates=True)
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
