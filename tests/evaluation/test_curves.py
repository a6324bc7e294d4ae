"""A training function reports its policy so far, and the benchmark keeps the curve."""

import csv
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from dmac_gym import benchmark, benchmark_adversary
from dmac_gym._support.checks import Notice
from dmac_gym.evaluation.benchmark.records import read_records
from dmac_gym.evaluation.parallel import open_executor

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")]


def improving(env, seed, policies=("zero", "minimax", "damped")):
    for policy in policies:
        env.unwrapped.report(policy)
        env.reset(seed=seed)
        for _ in range(30):
            env.step(0 * env.action_space.low)
    return policy


def test_each_point_is_that_policys_score_on_workers_and_when_it_is_reused(tmp_path):
    run = partial(benchmark, train=improving, tasks=["Mixed-v1", "Limit-v1"], seeds=2, out=tmp_path)
    with open_executor(2) as executor:
        result = run(executor=executor)
    assert result.curve == [
        {"task": task, "seed": seed, "steps": 30 * k, "score": pytest.approx(result[name].scores[task])}
        for seed in (0, 1)
        for task in result.tasks
        for k, name in enumerate(("zero", "minimax", "damped"))
    ]
    (tmp_path / "curves.csv").unlink()
    assert len(run().yours.reused) == 4
    lines = [*csv.DictReader((tmp_path / "curves.csv").read_text().splitlines())]
    assert [float(line["score"]) for line in lines] == [at["score"] for at in result.curve]
    assert {(line["controller"], line["format"]) for line in lines} == {("improving", "1")}
    assert Image.open(tmp_path / "curves.png").width > 600


def test_an_adversary_has_a_curve_too():
    result = benchmark_adversary(train=partial(improving, policies=("none", "step")), controllers="damped")
    assert [at["score"] for at in result.curve] == [0, pytest.approx(result["step"].score)]


@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_reporting_in_the_middle_of_a_rollout_changes_no_weight(name):
    import stable_baselines3
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def learn(env, seed, reports):
        def after_step(*_):
            if model.num_timesteps in reports:
                env.unwrapped.report(model)
            return True

        options = {"PPO": {"n_steps": 64, "n_epochs": 1}, "SAC": {"learning_starts": 110, "buffer_size": 200}}
        normalised = VecNormalize(DummyVecEnv([lambda: env]))
        model = getattr(stable_baselines3, name)("MlpPolicy", normalised, seed=seed, **options[name])
        return model.learn(128, after_step)

    methods = {"watched": partial(learn, reports=(30, 115)), "alone": partial(learn, reports=())}
    result = benchmark(train=methods, tasks="Mixed-v1")
    assert [at["steps"] for at in result["watched"].curve] == [30, 115]
    assert (result["watched"].costs == result["alone"].costs).all()


@pytest.mark.parametrize("reports", [1, 2])
def test_a_training_in_other_environments_is_told_to_give_its_steps(reports, tmp_path):
    def learn(env, seed):
        for steps in (10, 20) if seed else [None] * reports:
            env.unwrapped.report("zero", steps)
        return "zero"

    for reused in (0, 2):
        with pytest.warns(Notice, match=r"seed-0 ends at step 0.*report\(policy, steps=\.\.\.\)"):
            result = benchmark(train=learn, tasks="Mixed-v1", seeds=2, out=tmp_path)
        assert [(at["seed"], at["steps"]) for at in result.curve] == [(0, 0), (1, 10), (1, 20)]
        assert (result.errors, len(result.yours.reused)) == ({}, reused)
    assert learn(gym.make("dmac_gym/Mixed-v1"), 0) == "zero"  # outside a benchmark, a report does nothing


def test_a_last_report_at_the_same_step_replaces_the_one_before():
    def learn(env, seed):
        env.unwrapped.report(improving(env, seed, ["zero"]))
        env.unwrapped.report("damped")
        return "damped"

    result = benchmark(train=learn, tasks="Mixed-v1")
    assert [at["steps"] for at in result.curve] == [0, 30]
    assert [result.curve[1]["score"], result.score] == pytest.approx([result["damped"].score] * 2)


@pytest.mark.parametrize(
    ("policy", "steps", "cause"),
    [
        (lambda seen: np.full(6, np.nan), 20, "NaN"),
        (lambda seen: 1 / 0, 20, "ZeroDivisionError"),
        (None, 20, "None"),
        ("zero", 5, "after one at step 10"),
        ("zero", 20.5, "whole number"),
    ],
)
def test_a_bad_report_costs_only_its_point(policy, steps, cause):
    def learn(env, seed):
        for report in ("zero", 10), (policy, steps), ("damped", 30):
            env.unwrapped.report(*report)
        return "damped"

    with pytest.warns(Notice, match=f"lacks 1 of its reports, the first at step {steps}: .*{cause}"):
        result = benchmark(train=learn, tasks="Mixed-v1")
    assert [at["steps"] for at in result.curve] == [10, 30]
    assert result.score == pytest.approx(result["damped"].score)


def test_a_second_run_leaves_none_of_the_first_ones_results_beside_its_own(tmp_path, monkeypatch):
    record = read_records()["zero"]
    monkeypatch.setitem(read_records(), "zero", record._replace(harm=record.harm**0.1))
    run = partial(benchmark_adversary, controllers="zero", out=tmp_path)
    run(train=partial(improving, policies=("none", "step")))
    first, beaten = {path.name for path in tmp_path.iterdir()}, (tmp_path / "beaten-records.json").read_text()
    run(train=lambda env, seed: 1 / 0)
    gone = first - {path.name for path in tmp_path.iterdir()}
    assert gone == {"curves.csv", "curves.png", "episode.png", "beaten-records.json"}
    assert [path.read_text() for path in tmp_path.glob("beaten-records-replaced-*")] == [beaten]


def test_a_trained_adversary_gets_the_observation_unless_it_works_as_a_function_of_the_step():
    import torch

    def act(seen):
        return np.sign(seen[:7] + 1e-3)

    class Module(torch.nn.Module):
        def forward(self, seen):
            return torch.sign(seen[..., :7] + 1e-3)

    policies = {
        "settings": lambda obs, deterministic=True, clip=1.0: clip * act(obs),
        "optional": lambda x, state=None, rng=None: act(x),
        "wrapped": lambda *arguments: act(*arguments),
        "compiled": torch.compile(Module(), backend="eager"),
    }
    pushes = {
        "three": lambda t, x, rng: np.full(7, 0.2 * (t > 50)),
        "one or three": lambda step, x=None, rng=None: np.full(7, 0.2 * (step > 50)),
    }
    train = {name: partial(lambda made, *_: made, made) for name, made in (policies | pushes).items()}
    result = benchmark_adversary(
        {"given": pushes["three"]}, train=train | {"plain": lambda *_: act}, controllers="damped"
    )
    expected = [result["plain"].score] * len(policies) + [result["given"].score] * len(pushes)
    assert [result[name].score for name in train] == pytest.approx(expected) and min(expected) > 0
