"""The benchmark under a user's own disturbances."""

import json
from functools import partial

import numpy as np
import pytest

from dmac_gym import benchmark, drawn, load_network, recording
from dmac_gym._support.checks import Notice
from dmac_gym.analysis import hindsight_cost
from dmac_gym.evaluation.benchmark import controllers
from dmac_gym.evaluation.parallel import open_executor

pytestmark = pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
TABLE = np.random.default_rng(0).normal(0.2, 0.2, (400, 7))


@pytest.fixture(autouse=True)
def few_rivals(monkeypatch):
    monkeypatch.setattr(controllers, "RIVALS", ("zero", "damped"))
    monkeypatch.setattr("dmac_gym.evaluation.benchmark.report.write_report", lambda *_: None)


def test_a_score_is_the_optimum_over_the_cost_of_those_pushes():
    network, w = load_network("path:3", candidates=[0.9]), TABLE[:100, :3]
    levels = [sum(0.9 ** (t - 1 - s) * w[s] for s in range(t)) for t in range(1, 100)]
    result = benchmark(network=network, disturbance=w, tasks="Mixed-v1")
    optimum = hindsight_cost(network, network.highest, w)
    assert result["zero"].score == pytest.approx(optimum / np.sum(np.square(levels)), rel=1e-4)


@pytest.mark.slow
def test_the_tasks_own_names_give_the_shipped_scores_and_are_not_standard():
    named, shipped = benchmark(disturbance=["noise", "step", "sine"]), benchmark()
    assert named["damped"].scores == pytest.approx(shipped["damped"].scores, rel=1e-5)
    assert shipped.standard and not named.standard
    assert "under noise; step; sine, at power = 0.1" in named.title
    other = benchmark(disturbance="square", tasks="Mixed-v1", shift=True)
    assert other["zero"].score > 0.8 and other["zero"].shifted == benchmark(shift=True)["zero"].shifted


@pytest.mark.slow
def test_the_unit_of_a_recording_changes_no_score():
    def run(scale, **power):
        return benchmark(
            "learned-graph", disturbance=recording(TABLE, scale=scale), tasks="Flawed-v1", **power
        )

    with pytest.warns(Notice, match="far from the tasks' 0.1"):
        litres = run(1000)
    assert litres.power == pytest.approx(1e6 * np.mean(TABLE**2), rel=0.02)
    assert litres.score == pytest.approx(run(1, power=litres.power / 1e6).score, rel=1e-4)
    assert run(1).power == 0.1


def test_a_far_power_of_train_on_alone_scales_only_the_training():
    powers = []

    def learn(env, seed):
        powers.append(env.unwrapped.power)
        return "damped"

    with pytest.warns(Notice, match="the training's units and flaws are scaled to it, while the score is"):
        result = benchmark(train=learn, train_on=np.full((100, 7), 3.0), tasks="Mixed-v1")
    assert (powers, result.power) == ([9], 0.1)
    assert result.score == pytest.approx(benchmark(tasks="Mixed-v1")["damped"].score)


@pytest.mark.slow
def test_training_meets_the_scored_pushes_or_its_own_and_is_reused_only_for_them(tmp_path):
    first_pushes = []

    def learn(env, seed):
        env.reset(seed=seed), env.step(np.zeros(6))
        first_pushes.append(env.unwrapped.x[0])
        return "damped"

    run = partial(benchmark, train=learn, tasks="Mixed-v1", out=tmp_path, resume=True)
    past, rest = np.full((100, 7), 0.2), np.full((100, 7), 0.3)
    for _ in range(2):
        run(disturbance=rest), run(disturbance=rest, train_on=past), run(train_on=past), run()
    assert first_pushes[:3] == [0.3, 0.2, 0.2] and len(first_pushes) == 4


@pytest.mark.slow
def test_a_drawn_function_goes_to_workers_and_its_figures_are_reused_only_for_the_same_pushes(tmp_path):
    mean = [0.0]
    pushes = drawn(lambda rng, network, horizon: rng.normal(mean[0], 0.3, (horizon, network.n_nodes)))
    run = partial(benchmark, "robust", train=lambda env, seed: "robust", disturbance=pushes, tasks="Mixed-v1")
    with open_executor(2) as executor:
        first = run(out=tmp_path, executor=executor)
    assert first.to_json() == run().to_json()
    assert run(out=tmp_path)["robust"].reused == ["Mixed-v1"]
    mean[0] = 0.3
    assert run(out=tmp_path, resume=True).to_json() == run().to_json() != first.to_json()


@pytest.mark.slow
def test_the_command_takes_parts_of_a_recording(command, tmp_path):
    np.save(tmp_path / "w.npy", TABLE)
    (tmp_path / "mine.py").write_text("def learn(env, seed): return 'robust'")
    parts = "--train-on", "w.npy,rows=..200", "--disturbance", "w.npy,rows=200..", "--power", "0.2"
    status, out, _ = command("benchmark", "--train", "mine:learn", "--task", "Limit-v1", "--json", *parts)
    same = benchmark("robust", disturbance=recording(TABLE[200:]), power=0.2, tasks="Limit-v1")
    assert (status, json.loads(out)["disturbances"]) == (0, ["w.npy,rows=200.."])
    assert [row["score"] for row in json.loads(out)["rows"] if row["yours"]] == [same.score]


UNSEEDED = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"disturbance": ["noise", "decoy"]}, "decoy can react to the controller"),
        ({"disturbance": lambda t, x, rng: x}, "can react to the controller"),
        ({"disturbance": "learned-adversary"}, "can react to the controller"),
        ({"disturbance": "none"}, "does not push at all"),
        ({"disturbance": TABLE[:50]}, "too few rows"),
        ({"disturbance": drawn(lambda *_: UNSEEDED.random((100, 7)))}, "draw from its rng alone"),
        ({"disturbance": "noise", "power": -1}, "power"),
        ({"power": 1}, "give it with a disturbance"),
        ({"train_on": "noise"}, "give a function to train"),
    ],
)
def test_bad_pushes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        benchmark(**arguments)
