"""The adversaries' benchmark, its records, and the worst score in the controllers'."""

import csv
import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from dense import Linear, dense_episode, hinf_law
from ratios import BOX, ratio

from dmac_gym import Scenario, benchmark, benchmark_adversary, graph_policy, load_network
from dmac_gym.attack import campaign, score_search
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS, read_records
from dmac_gym.evaluation.benchmark.rivals import REFERENCES, RIVALS, shipped_figures
from dmac_gym.evaluation.benchmark.waves import BEST_WAVE
from dmac_gym.evaluation.parallel import open_executor
from dmac_gym.policies.sources import listed_sources

pytestmark = pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
SLOW = load_network("tree:7", candidates="slow")


def ratios_in_the_task(controller, act):
    """On the benchmark's draws, by the task's returns. `act` gets the step and the batch of observations."""
    envs = gym.make_vec("dmac_gym/Attack-v1", 16, controller=controller)
    seen, ratios = envs.reset(seed=(2**40 + 100) * 2**32)[0], 1
    assert envs.a == pytest.approx(read_records()[controller].scenario.a)
    for t in range(100):
        seen, rewards, *_ = envs.step(act(t, seen))
        ratios += rewards
    return ratios


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_every_record_replays(controller):
    record = read_records()[controller]
    assert ratios_in_the_task(controller, lambda t, _: record.scenario.w[t] / BOX) == pytest.approx(
        record.harm, rel=1e-3
    )
    assert np.abs(record.scenario.w).max() <= BOX and record.harm.min() > 1


def test_a_record_against_doing_nothing_has_the_dense_models_ratio():
    record, x, cost = read_records()["zero"], np.zeros(7), 0
    for w in record.scenario.w[:, 0]:
        cost, x = cost + x @ x, record.scenario.a[0] * x + w
    assert ratio(SLOW, cost, record.scenario.a[0], record.scenario.w[:, 0]) == pytest.approx(
        record.harm[0], rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_shipped_references_are_those_of_a_real_run(controller):
    shipped, remedy = shipped_figures("references"), "run baselines/references.py"
    for source in listed_sources(REFERENCES, "adversary", SLOW):
        real = suite.pushing_trial(controller).run(source)
        for key in ("cost", "optimum"):
            assert real[key] == pytest.approx(shipped[source.identity][controller][key], rel=1e-2), remedy
    wave = shipped[BEST_WAVE.identity][controller]
    period, size, slow_by = wave["wave"]
    is_slow = (
        read_records()[controller].scenario.a if slow_by == "its leak" else np.tile(SLOW.highest, (16, 1))
    ) > 0.9
    ratios = ratios_in_the_task(
        controller, lambda t, _: np.where(is_slow == (t % period < period / 2), size, -size)
    )
    assert ratios == pytest.approx(np.maximum(wave["cost"], 7) / np.maximum(wave["optimum"], 7), rel=1e-3), (
        remedy
    )


def swing(seen):
    nodes = seen.reshape(*seen.shape[:-1], 7, 22)
    return 3 * nodes[..., 4] * nodes[..., 9] - nodes[..., 0]


@pytest.mark.slow
def test_a_score_is_the_logarithms_of_the_tasks_returns_over_those_of_the_records(tmp_path, capsys):
    two = ["minimax", "damped"]

    def learn(env, seed):
        print(env.spec.id, env.unwrapped.controller, seed)
        return swing

    result = benchmark_adversary(train=learn, controllers=two, seeds=2, out=tmp_path)
    met = capsys.readouterr().out.splitlines()
    assert met == [f"dmac_gym/Attack-v1 {name} {seed}" for seed in range(2) for name in two]
    for name in two:
        ratios = ratios_in_the_task(name, lambda _, seen: swing(seen))
        assert result.scores[name] == pytest.approx(
            np.log(ratios).sum() / np.log(read_records()[name].harm).sum(), 1e-4
        )
    assert (result.matrix.shape, result.tasks, result.costs.shape) == ((2, 2), two, (2, 2, 1, 16))
    assert result.interval[0] < result.score == result.matrix.mean() < result.interval[1]
    again = benchmark_adversary(train=learn, controllers=two, seeds=2, out=tmp_path)
    assert (capsys.readouterr().out, again.to_json()) == ("", result.to_json())
    assert "Reused from the folder" in str(again) and "best square wave" in str(again)
    lines = list(csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines()))
    assert [line["controller"] for line in lines if line["adversary"] == "learn"] == two * 2
    assert (tmp_path / "episode.png").is_file() and not (tmp_path / "beaten-records.json").exists()


def test_any_disturbance_is_kept_to_the_box_and_doing_nothing_scores_0():
    sources = {
        "function": lambda t, x, rng: np.full(7, 99.0),
        "array": np.full((100, 7), BOX),
        "policy": lambda observation: np.full(7, 99.0),
        "graph": graph_policy(lambda nodes, *_: (np.full(len(nodes), 99.0), None), side="adversary"),
        "idle": "none",
        "broken": lambda t, x, rng: 1 / 0,
    }
    result = benchmark_adversary(sources, controllers="damped")
    assert [result[name].score for name in sources][:5] == pytest.approx([result["array"].score] * 4 + [0])
    assert result["array"].score > 0 and "ZeroDivisionError" in result["broken"].errors["damped"]


@pytest.mark.slow
def test_an_episode_that_beats_a_record_is_told_and_kept(tmp_path, monkeypatch):
    record = read_records()["zero"]
    monkeypatch.setitem(read_records(), "zero", record._replace(harm=record.harm**0.1))
    result = benchmark_adversary("step", controllers="zero", out=tmp_path)
    kept = json.loads((tmp_path / "beaten-records.json").read_text())["episodes"]
    assert result.score > 1 and f"{len(kept)} of its episodes beat their record" in " ".join(
        str(result).split()
    )
    first = kept[0]
    assert ratios_in_the_task("zero", lambda t, _: np.tile(first["w"][t], (16, 1)) / BOX)[
        first["draw"]
    ] == pytest.approx(first["ratio"])


@pytest.mark.slow
def test_the_figures_do_not_depend_on_the_jobs():
    run = partial(
        benchmark_adversary, "square", train=lambda env, seed: "bursts", controllers=["zero", "damped"]
    )
    with open_executor(2) as executor:
        assert run(executor=executor).to_json() == run().to_json()


def test_the_command(command):
    status, out, _ = command("benchmark-adversary")
    assert status == 0 and out.startswith("dmac-gym benchmark for adversaries, version 1")
    assert max(map(len, out.splitlines())) <= 100
    status, out, _ = command("benchmark-adversary", "--adversary", "square", "--controller", "zero", "--json")
    assert [(row["name"], [*row["scores"]]) for row in json.loads(out)["rows"] if row["yours"]] == [
        ("square", ["zero"])
    ]
    assert command("benchmark-adversary", "--controller", "hindsight")[0] == 2


@pytest.mark.slow
def test_with_no_records_it_gives_each_rows_ratios_and_says_why_there_is_no_score(tmp_path):
    net, w = load_network("path:3", candidates="slow"), np.tile([0.5, -0.5, 0], (100, 1))
    K = 0.3 * hinf_law(net, net.highest)
    controllers = {"runs/mine": Linear(K), "mpc": "lqr"}
    result = benchmark_adversary({"steady": w}, controllers=controllers, network="path:3", out=tmp_path)
    draws = suite.adversaries_episodes(net).first_leaks()
    ratios = [ratio(net, dense_episode(net, Scenario(a, w), K)[2], a, w) for a in draws]
    assert result.ratios["runs/mine"] == pytest.approx(np.exp(np.log(ratios).mean()), rel=1e-4)
    assert np.isnan([result.score, *result.scores.values()]).all() and not result.errors
    assert not (result.standard or result.told_truth)
    assert all(min(result[name].ratios.values()) >= 1 for name in (*REFERENCES, BEST_WAVE.name))
    text = " ".join(str(result).split())
    assert "There is no score" in text and "steady has a ratio of" in text and "failed" not in text
    assert result.to_pandas().query("yours").ratio.tolist() == list(result.ratios.values())
    assert {"benchmark.png", "episode.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_a_training_against_a_users_controller_is_not_reused_once_that_has_changed(tmp_path):
    def learn(env, seed):
        env.unwrapped.report("step")
        return "square"

    def run(gain):
        mine = {"my/law": Linear(gain * np.array([[1.0, -1.0]]))}
        return benchmark_adversary(train=learn, controllers=mine, network="path:2", out=tmp_path).yours

    first, again, changed = run(0.1), run(0.1), run(0.5)
    assert again.reused and not changed.reused and first.ratios == again.ratios != changed.ratios
    assert first.curve[0]["ratio"] > 1


@pytest.mark.slow
def test_the_command_takes_any_controller_and_a_scenario_cannot_choose_its_draws(command):
    status, out, _ = command(
        "benchmark-adversary", "--adversary", "square", "--controller", "robust", "--network", "path:2"
    )
    assert status == 0 and out.startswith("Not the standard benchmark: ratios on path:2")
    result = benchmark_adversary(Scenario(SLOW.highest, np.ones((100, 7))), controllers="zero")
    assert "brings its own leaks" in result.errors["zero"]


def test_no_rivals_published_worst_score_is_above_what_a_record_shows():
    result = benchmark(tasks="Mixed-v1", attack=True)
    assert all(result[name].worst_score > 0 and result[name].worst_case > 0.99 for name in RIVALS)
    for name, record in read_records().items():
        assert result[name].worst_score <= 1.001 / record.harm.max(), "run baselines/rivals.py"
    assert result["robust-lqr"].worst_score == pytest.approx(1 / 1.793, abs=1e-3)


@pytest.mark.slow
def test_the_benchmark_gives_the_worst_score_and_the_gain_of_the_worst_known_episode(tmp_path, monkeypatch):
    monkeypatch.setattr(suite, "ATTACK_STEPS", 100)
    monkeypatch.setattr(score_search, "ITERATIONS", {"black box": 3})
    monkeypatch.setattr(campaign, "ITERATIONS", {"black box": 2})
    monkeypatch.setattr(campaign, "FEWEST_ITERATIONS", 2)
    # It sends flow even at rest, so its gain is highest on the known episode of least energy.
    result = benchmark(lambda observation: np.full(6, 9.0), tasks="Mixed-v1", attack=True, out=tmp_path)
    assert result.yours.energy < 70 and 0 < result.worst_score < 0.01
    frame = result.to_pandas().set_index("controller")
    assert frame.worst_score.to_dict() == {row.name: row.worst_score for row in result.rows}
    assert f"| {result['mpc'].worst_score:.3f} | - | {result['mpc'].worst_case:.3f}" in result.to_markdown()
    assert "black box" in str(result) and (tmp_path / "benchmark.png").is_file()
