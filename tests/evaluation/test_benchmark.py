import csv
import itertools
import json
import math
import re
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import dmac_gym
from dmac_gym import benchmark, load_policy
from dmac_gym._support.checks import Notice
from dmac_gym.attack import score_search
from dmac_gym.evaluation.benchmark import controllers, suite
from dmac_gym.evaluation.benchmark.rivals import RIVALS, shipped_figures
from dmac_gym.evaluation.parallel import open_executor
from dmac_gym.evaluation.store import read_cell, write_cell
from dmac_gym.policies.sources import listed_sources
from dmac_gym.tasks.table import BENCHMARK_TASKS

pytestmark = pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
STORED = Path(__file__).parents[1] / "stored" / "benchmark-1"
TWO = ["Mixed-v1", "Delay-v1"]


class Downhill:
    """A policy of a user's own, in a task's units."""

    def __init__(self, gain):
        self.gain = gain

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.clip(self.gain * observation[..., 7 * 13 + 1 :: 5], -1, 1), None


def by_seed(env, seed):
    return Downhill(0.05 * (seed + 1))


@pytest.mark.slow
@pytest.mark.parametrize("rival", ["hindsight", *RIVALS])
def test_the_shipped_costs_are_those_of_a_real_run(rival):
    (source,) = listed_sources(rival, "controller")
    network, remedy = dmac_gym.load_network("tree:7", candidates="slow"), "run baselines/rivals.py"
    episodes = 2 if "mpc" in rival or "graph" in rival else 8
    assert source.identity in shipped_figures(), remedy
    if rival != "hindsight":
        assert float(shipped_figures()[source.identity]["reach"]["reach"]) == dmac_gym.analysis.reach(rival)
    for task in BENCHMARK_TASKS:
        shipped, real = (
            shipped_figures()[source.identity][task],
            suite.task_trial(task, network, count=episodes).run(source),
        )
        assert shipped["told_truth"] == real["told_truth"] == (rival in ("hinf", "lqr", "mpc-oracle"))
        assert np.array(shipped["cost"])[:, :episodes] == pytest.approx(np.array(real["cost"]), rel=1e-3), (
            remedy
        )


@pytest.mark.slow
@pytest.mark.parametrize("rival", ["hindsight", *RIVALS])
def test_the_shipped_costs_under_shift_are_those_of_a_real_run(rival):
    (source,) = listed_sources(rival, "controller")
    for shift in suite.SHIFTS:
        real = np.array(suite.shift_trial(shift, suite.standard_network(), count=1).run(source)["cost"])
        shipped = np.array(shipped_figures()[source.identity][shift]["cost"])
        assert shipped[:, : real.shape[1]] == pytest.approx(real, rel=1e-3), "run baselines/rivals.py"


@pytest.mark.slow
def test_a_shift_changes_what_it_says_and_the_policy_is_not_told(tmp_path):
    batches, rules = [], set()

    class Spy:
        """It does nothing, and works out each batch's leaks and pushes."""

        def __init__(self, env):
            self.env, self.levels = env, []
            rules.add(env.rules)

        def predict(self, observation, **_):
            self.levels.append(self.env.x)
            if np.shape(self.levels) == (100, 64, 7):
                x = np.array(self.levels)
                batches.append((self.env.a, x[1:] - self.env.a * x[:-1]))
            return np.zeros((len(observation), self.env.network.n_edges)), None

    result = benchmark(Spy, tasks="Mixed-v1", shift=True, out=tmp_path)
    a, w = (
        dict(zip(("none", *suite.SHIFTS), np.split(np.concatenate(each, axis=-2), 5, axis=-2), strict=True))
        for each in zip(*batches, strict=True)
    )
    powers = {name: np.mean(each**2) for name, each in w.items()}
    assert powers == pytest.approx(dict.fromkeys(w, 0.1) | {"power": 1}, rel=0.12)
    assert np.abs(w["square"]).std(axis=0).max() < 1e-9
    assert {*(np.abs(w["bursts"]) > 1e-9).sum(axis=0).ravel()} == {*range(10, 21)}
    share = {
        name: (each - result.network.lowest) / np.ptp(result.network.candidates, axis=1)
        for name, each in a.items()
    }
    assert np.quantile(share.pop("leaks"), [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.04)
    assert {*np.ravel([*share.values()])} == {0, 1}
    assert rules == {suite.PLAIN}
    assert result.shifted == pytest.approx(result["zero"].shifted) and [*result.shifted] == [*suite.SHIFTS]
    assert f"{result['mpc'].shifted['square']:.3f}" in str(result)
    assert float(result.to_pandas().query("yours").shift_leaks.item()) == result.shifted["leaks"]


def test_shipped_figures_of_a_newer_format_are_refused(tmp_path, monkeypatch):
    (tmp_path / "rivals.json").write_text('{"format": 2, "figures": {}}')
    monkeypatch.setattr("dmac_gym.evaluation.benchmark.rivals.FOLDER", tmp_path)
    with pytest.raises(ValueError, match=r"rivals\.json has format 2"):
        benchmark()


def test_a_score_is_what_the_returns_of_the_tasks_environment_give():
    policy, returns = Downhill(0.1), np.zeros((3, 64))
    for k, push in enumerate(("noise", "step", "sine")):
        envs = gym.make_vec("dmac_gym/Delay-v1", 64, disturbance=push)
        observations, _ = envs.reset(seed=(2**40 + 6 + k) * 2**32)
        for _ in range(100):
            observations, rewards, *_ = envs.step(policy.predict(observations)[0])
            returns[k] += rewards
    ratios = 1 - returns
    result = benchmark(train=lambda env, seed: policy, tasks="Delay-v1")
    assert result.score == result.scores["Delay-v1"] == pytest.approx(1 / ratios.mean(), rel=1e-5)
    # The delta method, for a mean over three strata.
    radius = 1.96 * math.sqrt(ratios.var(axis=1).mean() / ratios.size) / ratios.mean() ** 2
    assert np.diff(result.interval)[0] / 2 == pytest.approx(radius, rel=0.1)
    assert (result.bootstrap, result.worst_case, result.transfer) == ("episodes", None, None)
    assert not result.standard


@pytest.mark.slow
def test_the_table_says_whether_you_won_and_who_was_told_the_truth():
    class Hidden:
        def __init__(self, env):
            self.predict = load_policy("lqr", env).predict

    result = benchmark({"mpc": "zero", "hidden": Hidden, "same": "damped"}, tasks="Mixed-v1")
    text = " ".join(str(result).split())
    assert [row.score for row in result.rows] == sorted((row.score for row in result.rows), reverse=True)
    assert result["same"].score == pytest.approx(result["damped"].score, rel=1e-6)
    assert "> mpc scores 0.405: it loses to " in text
    assert re.search(r"> mpc scores [^>]*loses to damped \(0.736\)[^>]* and loses to built-in mpc", text)
    assert "is too close to call against damped" in text
    assert "> hidden *" in text
    assert "worst score" not in text.replace("Proved worst scores", "")  # no attack was asked for
    assert re.search(r"hidden scores [^>]*beats damped \(0.736\)[^>]* and loses to built-in mpc", text)
    assert {row.name for row in result.rows if row.told_truth} == {"hidden", "hinf", "lqr", "mpc-oracle"}
    with pytest.raises(ValueError, match="3 controllers of yours; name a row"):
        _ = result.score


@pytest.mark.slow
def test_a_failure_or_a_divergence_costs_only_its_own_task(tmp_path):
    class Fragile:
        def __init__(self, env):
            self.rules = env.rules

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            flows = np.zeros((len(observation), 6))
            if self.rules.drift:
                raise KeyError("no drift")
            if self.rules.delay:  # in one episode of the batch
                flows[5, 0] = 1 + 1e9 * np.abs(observation[5, :, 0]).max().astype(float)
            return flows, None

    result = benchmark(Fragile, tasks=[*TWO, "Drift-v1"], out=tmp_path)
    assert result.scores["Mixed-v1"] == pytest.approx(result["zero"].scores["Mixed-v1"])
    assert result.scores["Delay-v1"] == 0
    assert np.isnan([result.scores["Drift-v1"], result.score, *result.interval]).all()
    assert list(result.errors) == ["Drift-v1"]
    assert result.rows[-1].name == "Fragile"
    assert "Fragile has no score" in str(result)
    assert "KeyError: 'no drift'" in " ".join(str(result).split())
    assert json.loads((tmp_path / "benchmark.json").read_text())["rows"][-1]["score"] is None


@pytest.mark.slow
def test_training_may_return_any_kind_of_policy():
    def act(nodes, edges, edge_index, state):
        return np.clip(0.1 * edges[:, 1], -1, 1), None

    def per_edge(env):
        policy = Downhill(0)
        policy.predict = lambda observation, *_, **__: (np.clip(0.1 * observation[..., 27:28], -1, 1), None)
        return dmac_gym.task_policy(policy, dmac_gym.envs.edge_env("tree:7", task=env.unwrapped.task))

    kinds = [
        lambda env: Downhill(0.1),
        lambda env: lambda seen: Downhill(0.1).predict(seen)[0],
        lambda env: dmac_gym.graph_policy(act),
        per_edge,
        lambda env: "damped",
        lambda env: load_policy("damped", env),
        lambda env: None,
        lambda env: 1 / 0,
    ]
    result = benchmark(train=lambda env, seed: kinds[seed](env), tasks="Mixed-v1", seeds=len(kinds))
    scores = result.matrix[:, 0]
    assert scores[:4] == pytest.approx(scores[0], rel=1e-5)
    assert scores[0] > result["zero"].score
    assert scores[4:6] == pytest.approx(result["damped"].score)
    assert "it returned None" in result.errors["Mixed-v1, seed 6"]
    assert "training failed: ZeroDivisionError" in result.errors["Mixed-v1, seed 7"]
    assert math.isnan(result.score)


@pytest.mark.slow
def test_a_torch_actor_plays_as_it_is():
    import torch

    actor = torch.nn.Linear(121, 6, bias=False)
    actor.weight.data = 0.1 * torch.eye(121)[7 * 13 + 1 :: 5]
    kinds = [Downhill(0.1), actor, lambda seen: actor(torch.as_tensor(seen))]
    scores = benchmark(train=lambda env, seed: kinds[seed], tasks="Mixed-v1", seeds=3).matrix[:, 0]
    assert scores == pytest.approx([scores[0]] * 3, rel=1e-5)


def test_a_policy_that_reads_the_environment_of_its_training_is_refused():
    def learn(env, seed):
        env.reset(seed=0)
        inner = load_policy("lqr", env)
        return (lambda seen: 0.9 * inner.predict(seen)[0]) if seed else lambda seen: 0.1 / env.unwrapped.unit

    unit, controller = benchmark(train=learn, tasks="Mixed-v1", seeds=2).errors.values()
    assert "take each edge's unit from the observation" in unit
    assert "to build on a controller" in controller


@pytest.mark.slow
def test_a_function_with_memory_is_marked_even_when_its_figures_are_reused(tmp_path):
    def learn(env, seed):
        calls = itertools.count()
        return lambda seen: np.full(6, 1e-6 * next(calls))

    for _ in range(2):
        text = " ".join(str(benchmark(train=learn, tasks="Mixed-v1", out=tmp_path)).split())
        assert text.count("does not repeat an episode") == 1
    with pytest.warns(Notice, match="learn is trained again, since .* has changed"):
        assert "not repeat" not in str(benchmark(train={"learn": by_seed}, tasks="Mixed-v1", out=tmp_path))


@pytest.mark.slow
def test_a_saved_model_keeps_its_statistics(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def learn(env, seed):
        normalised = VecNormalize(DummyVecEnv([lambda: env]))
        return PPO("MlpPolicy", normalised, n_steps=64, n_epochs=1, seed=seed).learn(64)

    live = benchmark(train=learn, tasks="Mixed-v1", out=tmp_path)
    assert benchmark(live.models / "Mixed-v1-seed-0.zip", tasks="Mixed-v1").score == live.score


@pytest.mark.slow
def test_the_attack_and_the_transfer_take_a_saved_model_as_it_is(tmp_path, monkeypatch, capsys):
    import torch
    from stable_baselines3 import PPO

    def learn(env, seed):
        print(torch.get_num_threads())
        return PPO("MlpPolicy", env, seed=seed, policy_kwargs={"net_arch": [4]})

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    first = benchmark(train=learn, tasks="Mixed-v1", out=tmp_path)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)
    assert (first.models / "Mixed-v1-seed-0.zip").is_file()
    monkeypatch.setattr(suite, "TRANSFER_NETWORKS", ("path:3",))
    monkeypatch.setattr(suite, "ATTACK_STEPS", 10)
    shipped = controllers.shipped_figures()
    del shipped["damped"][suite.ATTACK]  # so it is attacked here, over as few steps
    monkeypatch.setattr(controllers, "shipped_figures", lambda: shipped)
    monkeypatch.setattr(score_search, "ITERATIONS", dict.fromkeys(score_search.ITERATIONS, 3))
    result = benchmark(train=learn, tasks="Mixed-v1", out=tmp_path, attack=True, transfer=True)
    assert (capsys.readouterr().out, result.score) == ("1\n", first.score)
    assert math.isnan(result.transfer["path:3"])
    assert "on another network" in result.errors["path:3, seed 0"]
    found = dmac_gym.analysis.attack(result.network, "damped", horizon=10)
    assert result["damped"].worst_case == pytest.approx(
        found.gain / dmac_gym.analysis.lower_bound(result.network)
    )
    assert result.worst_case > 0
    monkeypatch.setattr(controllers, "RIVALS", ("zero", "damped"))
    there = benchmark("damped", tasks="Mixed-v1", network="path:3")
    assert result["damped"].transfer == {"path:3": there.score}
    assert there.score != pytest.approx(result["damped"].score, rel=1e-6)  # the shipped one
    assert str(there).startswith("Not the standard benchmark: 1 of the 6 tasks on path:3")


@pytest.mark.slow
def test_the_figures_do_not_depend_on_the_jobs():
    run = partial(benchmark, train=lambda env, seed: by_seed(env, seed), tasks=TWO, seeds=2)
    with open_executor(2) as executor:
        assert run(executor=executor).to_json() == run().to_json()


@pytest.mark.slow
def test_a_stored_folder_opens_and_its_files_keep_their_keys(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out")
    now = benchmark("robust", tasks="Mixed-v1", out=out).to_dict()
    assert len([*(out / "cells").iterdir()]) == len([*(STORED / "cells").iterdir()]) == 1  # it was reused
    then = json.loads((STORED / "benchmark.json").read_text())
    assert then.keys() <= now.keys()
    (old,), (new,) = ([row for row in record["rows"] if row["yours"]] for record in (then, now))
    assert old.keys() <= new.keys()
    assert new["score"] == pytest.approx(old["score"])
    old, new = (next(csv.reader((each / "benchmark.csv").read_text().splitlines())) for each in (STORED, out))
    assert new[: len(old)] == old


def test_an_attack_with_more_starts_does_not_reuse_a_weaker_ones_figures(tmp_path):
    weak = replace(suite.worst_score_trial(suite.standard_network(), horizon=4), effort=0.5)
    (source,) = listed_sources("zero", "controller")
    write_cell(tmp_path, weak.key(source), {"score": 0.5})
    assert read_cell(tmp_path, weak.key(source)) == {"score": 0.5}
    assert read_cell(tmp_path, replace(weak, effort=2).key(source)) is None


@pytest.mark.slow
def test_each_line_of_the_frame_has_its_own_seeds_figures():
    def by_turns(env, seed):
        return ("damped", "learned-graph")[seed]

    result = benchmark(train=by_turns, tasks="Mixed-v1", seeds=2, shift=True)
    lines = result.to_pandas().query("yours").to_dict("records")
    assert [line["seed"] for line in lines] == [0, 1]
    for line, row in zip(lines, (result["damped"], result["learned-graph"]), strict=True):
        assert line["reach"] == row.reach
        assert {shift: line[f"shift_{shift}"] for shift in suite.SHIFTS} == pytest.approx(row.shifted)


def test_the_table_says_whose_attack_was_larger_and_which_leaks_it_had():
    text = " ".join(str(benchmark(tasks="Mixed-v1", attack=True)).split())
    assert re.findall(r"That of (\S+) is from a larger search, with 640 starts", text) == ["learned-robust"]
    assert "a from 0.3 to 0.98" in text


def test_a_built_in_controller_that_you_name_stays_a_rival():
    result = benchmark(["mpc", "learned-graph", "robust-lqr"], tasks="Mixed-v1")
    rivals = [row.name for row in result.rows if not row.told_truth]
    assert f"ranks {rivals.index('robust-lqr') + 1} of {len(rivals)}" in " ".join(str(result).split())


def test_the_command(command, tmp_path):
    status, out, _ = command("benchmark")
    assert status == 0
    assert out.startswith("dmac-gym benchmark, version 1")
    assert max(map(len, out.splitlines())) <= 100
    status, out, _ = command("benchmark", "--controller", "zero", "--pooled", "--task", "mixed-v1", "--json")
    assert [row["name"] for row in json.loads(out)["rows"] if row["yours"]] == ["zero-pooled"]
    (tmp_path / "unfinished.py").write_text("def learn(env, seed):\n    raise NotImplementedError")
    status, out, _ = command("benchmark", "--train", "unfinished:learn", "--task", "Mixed-v1")
    assert status == 1
    assert "(unfinished.py, line 2)" in " ".join(out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tasks": "Delay"}, "unknown task 'Delay'; use one of: Mixed-v1"),
        ({"tasks": []}, "no task"),
        ({"controller": "mcp"}, "unknown controller 'mcp'"),
        ({"controller": "hindsight"}, "its own is 1"),
        ({"controller": "zero", "seeds": 3}, "seeds are for training"),
        ({"train": by_seed, "seeds": [1, 1]}, "seeds that differ"),
        ({"train": "learn"}, "module:function"),
        ({"train": by_seed, "tasks": "Delay-v1", "attack": True}, "add it to the tasks"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message):
    with pytest.raises(ValueError, match=message):
        benchmark(**arguments)


@pytest.mark.slow
def test_attack_all_gives_each_tasks_own_policy_a_worst_score_there(tmp_path, monkeypatch):
    monkeypatch.setattr(score_search, "ITERATIONS", dict.fromkeys(score_search.ITERATIONS, 3))
    monkeypatch.setattr(controllers, "RIVALS", ("damped",))
    laws = {"Delay-v1": "zero", "Drift-v1": "robust"}
    result = benchmark(
        train=lambda env, seed: laws[env.unwrapped.task],
        tasks=[*laws],
        network="path:2",
        attack="all",
        out=tmp_path,
    )
    assert result.worst_scores == {
        task: dmac_gym.analysis.attack("path:2", law, task=task, objective="score").score
        for task, law in laws.items()
    }
    assert result.worst_score is None and "Worst scores: on each task" in str(result)
    assert "worst on Delay" in result.to_markdown()
    stored = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    assert [row["worst_scores"] for row in stored if row["yours"]] == [result.worst_scores]
    assert result.to_pandas().query("yours").task_worst_score.tolist() == [*result.worst_scores.values()]
    with pytest.raises(ValueError, match="give True, or 'all'"):
        benchmark("zero", attack="Delay-v1")


@pytest.mark.slow
def test_a_training_may_have_episodes_without_pushes_though_a_score_may_not():
    seldom = dmac_gym.drawn(lambda rng, network, horizon: np.full((horizon, 7), 0.4 * rng.integers(2)))
    assert benchmark(train=lambda env, seed: "zero", tasks="Mixed-v1", train_on=seldom).score > 0
    with pytest.raises(ValueError, match="does not push at all in some episode"):
        benchmark("zero", tasks="Mixed-v1", disturbance=seldom)
