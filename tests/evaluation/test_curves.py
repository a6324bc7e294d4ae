"""A training function reports its policy so far, and the benchmark keeps the curve."""

import csv
from functools import partial

import gymnasium as gym
import pytest
from PIL import Image

from dmac_gym import benchmark, benchmark_adversary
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


def test_a_training_in_other_environments_must_give_its_steps():
    def learn(env, seed):
        for steps in (10, 20) if seed else (None, None):
            env.unwrapped.report("zero", steps)
        return "zero"

    result = benchmark(train=learn, tasks="Mixed-v1", seeds=2)
    assert "report(policy, steps=...)" in result.errors["Mixed-v1, seed 0"]
    assert [(at["seed"], at["steps"]) for at in result.curve] == [(1, 10), (1, 20)]
    assert learn(gym.make("dmac_gym/Mixed-v1"), 0) == "zero"  # outside a benchmark, a report does nothing
