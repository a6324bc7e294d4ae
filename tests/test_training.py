import errno
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from dense import from_rest, play
from processes import run_python, started, wait_for
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from dmac_gym import compare, load_network, load_policy
from dmac_gym.learning import TrainingOptions, TrainingVecEnv, save_policy, train, train_seeds
from dmac_gym.learning.learner import Learner
from dmac_gym.policies.policy_file import read_weights

TINY = TrainingOptions("controller", "tree:7", view="whole", steps=4096, horizon=20)


def mean_cost(controller, disturbance):
    return compare("grid:10x10", controller, disturbance, episodes=4, seed=7).rows[0].mean_cost


def test_a_short_run_lowers_a_controllers_cost_on_another_network(tmp_path):
    result = train(TrainingOptions("controller", "random-tree:512", steps=800_000), tmp_path)
    assert result.history[0]["controller"]["noise"] > 0.92
    assert mean_cost(tmp_path, "noise") < 0.88 * mean_cost("minimax", "noise")
    assert (tmp_path / "curve.png").stat().st_size > 5000
    assert any((tmp_path / "tensorboard" / "controller").iterdir())


def test_a_short_run_raises_the_cost_for_an_adversary_beyond_that_of_equal_fixed_power(tmp_path):
    result = train(TrainingOptions("adversary", "tree:15", controllers="hinf", steps=200_000), tmp_path)
    strongest = max(scores["adversary"]["hinf"] for scores in result.history)
    assert 0.9 < strongest == pytest.approx(result.scores["adversary"]["hinf"], abs=0.005)
    assert strongest <= 1
    assert read_weights(result.policies["adversary"]).record["steps"] == result.scores["steps"]
    assert mean_cost("minimax", tmp_path) > 2 * mean_cost("minimax", "step")


@pytest.mark.parametrize(("view", "kind"), [("shared", "local"), ("whole", "local"), ("whole", "levels")])
@pytest.mark.parametrize("side", ["controller", "adversary"])
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_an_exported_policy_acts_as_its_model_did(algorithm, side, view, kind, tmp_path):
    envs = VecNormalize(
        TrainingVecEnv("tree:7", side=side, view=view, copies=1, horizon=50, observation=kind),
        norm_reward=False,
    )
    settings = (
        {"n_steps": 16, "batch_size": 16, "n_epochs": 2}
        if algorithm is PPO
        else {"learning_starts": 20, "buffer_size": 500}
    )
    model = algorithm(
        "MlpPolicy", envs, seed=0, learning_rate=0.01, policy_kwargs={"net_arch": [16]}, **settings
    )
    save_policy(model.learn(40), tmp_path / "policy.npz")
    envs.training = False
    envs.seed(0)
    envs.set_options({"x0": np.ones(7)})
    observation = envs.reset()
    for _ in range(5):
        observation = envs.step(model.predict(observation, deterministic=True)[0])[0]
    if side == "controller":
        env = from_rest("tree:7", "noise", horizon=5)
        play(env, load_policy(tmp_path / "policy.npz", env), seed=0, options={"x0": np.ones(7)})
    else:
        env = from_rest("tree:7", tmp_path / "policy.npz", horizon=5)
        play(env, load_policy("minimax", env), seed=0, options={"x0": np.ones(7)})
    assert env.unwrapped.x == pytest.approx(envs.get_attr("x")[0], abs=1e-4)


def test_a_saved_policy_runs_in_a_fresh_process_without_torch(tmp_path):
    envs = VecNormalize(TrainingVecEnv("tree:7", view="whole", copies=2))
    model = PPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64)
    save_policy(model, tmp_path / "policy.npz")
    np.save(tmp_path / "seen.npy", envs.get_original_obs())
    code = """
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import numpy as np, dmac_gym
policy = dmac_gym.load_policy("policy.npz", dmac_gym.load_network("tree:7"))
print(*policy.predict(np.load("seen.npy"))[0].ravel())
"""
    expected = model.predict(envs.normalize_obs(envs.get_original_obs()), deterministic=True)[0]
    assert np.array(run_python(code, tmp_path), float) == pytest.approx(expected.ravel(), abs=1e-6)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_run_resumes_after_a_kill(how, command, tmp_path):
    history = tmp_path / "run" / "history.json"

    def rounds():
        return json.loads(history.read_text())["history"] if history.exists() else []

    arguments = ["train", "controller", "tree:7", "--steps", 500_000, "--seed", 3, "--out", "run"]
    with started("dmac_gym", *arguments, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        wait_for(lambda: len(rounds()) >= 4)
        for flag in ("--resume", "--overwrite"):
            assert "another run is training in run" in command(*arguments, flag)[2]
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    before = rounds()
    assert before[-1]["steps"] < 500_000
    assert mean_cost("run", "noise") < mean_cost("minimax", "noise")
    assert "seed = 3, not 0" in command("train", "controller", "--out", "run", "--resume", "--seed", 0)[2]
    goal = before[-1]["steps"] + 1
    assert command("train", "controller", "--out", "run", "--resume", "--steps", goal)[0] == 0
    after = rounds()
    assert after[:3] == before[:3]
    assert after[-1]["steps"] >= goal
    assert after[-1]["controller"]["noise"] < before[1]["controller"]["noise"]  # it did not start afresh


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_checkpoint_restores_the_whole_learner(algorithm, tmp_path):
    options = replace(TINY, algorithm=algorithm, steps=100)
    train(options, tmp_path)
    stored = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["learners"]["controller"]
    learner = Learner("controller", load_network("tree:7"), options, seed=1)
    learner.restore(stored)
    restored = learner.state()
    for name in ("moments", "entropy", "steps"):
        torch.testing.assert_close(restored[name], stored[name])
    for name, part in stored["parameters"].items():
        torch.testing.assert_close(
            restored["parameters"][name].get("state") or restored["parameters"][name],
            part.get("state") or part,
        )


def test_a_run_is_never_overwritten_unasked_nor_resumed_with_other_options(tmp_path):
    first = train(TINY, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    kept = (tmp_path / "checkpoint.pt").read_bytes()
    for options, flags, message in (
        (TINY, {}, "--overwrite"),
        (replace(TINY, seed=1), {"resume": True}, "seed = 0, not 1"),
        (replace(TINY, network="path:7"), {"resume": True}, "another network"),
        (replace(TINY, disturbances="nose"), {"overwrite": True}, "'nose'"),
    ):
        with pytest.raises((ValueError, FileExistsError), match=message):
            train(options, tmp_path, **flags)
    assert (tmp_path / "checkpoint.pt").read_bytes() == kept
    assert train(TINY, tmp_path, overwrite=True).history == first.history
    assert (tmp_path / "notes.txt").read_text() == "mine"
    torch.save({"format": 2}, tmp_path / "checkpoint.pt")
    with pytest.raises(ValueError, match="format 2, newer"):
        train(TINY, tmp_path, resume=True)
    (tmp_path / "checkpoint.pt").write_bytes(kept[:999])
    with pytest.raises(ValueError, match="truncated"):
        train(TINY, tmp_path, resume=True)


def test_a_game_trains_each_side_against_the_others_past(tmp_path, monkeypatch):
    met, set_opponent = [], TrainingVecEnv.set_opponent

    def noting(env, opponent):
        met.append((env.side, getattr(opponent, "side", "fixed")))
        set_opponent(env, opponent)

    monkeypatch.setattr(TrainingVecEnv, "set_opponent", noting)
    options = replace(TINY, role="game", horizon=5, steps=2048)
    train(options, tmp_path)
    result = train(replace(options, steps=4096), tmp_path, resume=True)
    assert {("controller", "adversary"), ("adversary", "controller")} <= set(met)
    assert len(list((tmp_path / "pool").iterdir())) == 4
    assert compare("tree:7", result.folder, result.folder, episodes=1).rows[0].mean_cost > 0


def test_seeds_give_the_same_runs_on_any_number_of_workers(command, tmp_path):
    arguments = [
        "train",
        "controller",
        "tree:7",
        "--view",
        "whole",
        "--steps",
        2048,
        "--seed",
        0,
        "--seed",
        1,
    ]
    assert command(*arguments, "--out", "one")[0] == command(*arguments, "--out", "two", "--jobs", 2)[0] == 0
    histories = [
        (tmp_path / out / f"seed-{seed}" / "history.json").read_text()
        for out in ("one", "two")
        for seed in (0, 1)
    ]
    assert histories[:2] == histories[2:]
    assert json.loads(histories[0])["history"] != json.loads(histories[1])["history"]


@pytest.mark.parametrize("name", ["network.json", "history.json", "pool/data.csv"])
def test_overwrite_spares_files_that_are_not_a_runs(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(FileExistsError, match="not a run's folder"):
        train(TINY, tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "{}"


def test_a_run_killed_before_its_first_checkpoint_starts_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(torch, "save", lambda *_: 1 / 0)
        train(TINY, tmp_path)
    assert train(replace(TINY, steps=1), tmp_path).history[-1]["steps"] > 0


def test_training_draws_every_opponent_of_its_pool_alike(monkeypatch):
    names, met = ("noise", "step", "sine"), []
    options = replace(TINY, disturbances=names, horizon=2)
    learner = Learner("controller", load_network("tree:7"), options, seed=0)
    monkeypatch.setattr(learner.env, "set_opponent", met.append)
    learner.learn(1, 0, lambda: None)
    assert len(met) == 64  # a rollout's 128 steps
    assert all(12 <= met.count(opponent) <= 32 for opponent in learner.pool)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_clusters_second_try_at_a_seed_goes_on_from_the_first(overwrite, tmp_path, monkeypatch):
    rounds, learn = [], Learner.learn

    def dying_once(learner, *arguments):
        rounds.append(learner.steps)
        if len(rounds) == 2:
            raise SystemExit
        learn(learner, *arguments)

    class Retrying(ThreadPoolExecutor):  # as Dask is when a worker dies
        def submit(self, task):
            with pytest.raises(SystemExit):
                task()
            return super().submit(task)

    if overwrite:
        train(replace(TINY, steps=1, horizon=3), tmp_path / "seed-0")
    monkeypatch.setattr(Learner, "learn", dying_once)
    with Retrying(1) as executor:
        (result,) = train_seeds(TINY, tmp_path, [0], executor=executor, overwrite=overwrite)
    assert rounds == [0, 2048, 2048]
    assert [scores["steps"] for scores in result.history] == [0, 2048, 4096]


def test_a_full_disk_says_what_was_kept_and_the_run_resumes(command, tmp_path, monkeypatch):
    def full_at_checkpoints(descriptor):
        if os.fstat(descriptor).st_size > 150_000:  # the first has no optimiser's state yet
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    arguments = ["train", "controller", "tree:7", "--view", "whole", "--steps", 1, "--out", "run"]
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_at_checkpoints)
        status, _, error = command(*arguments)
    assert (status, error.count("\n")) == (2, 1)
    assert "checkpoint.pt: No space left on device; the earlier file is kept whole" in error
    assert "rounds are kept in run" in error
    assert command(*arguments, "--resume")[0] == 0


def test_a_name_on_the_bar_is_never_markup(tmp_path, monkeypatch, capsys):
    def push(t, x, rng):
        return np.ones(7)

    push.__name__ = "[/red]"
    monkeypatch.setenv("FORCE_COLOR", "1")  # as on a terminal
    monkeypatch.setenv("TERM", "xterm")
    train(replace(TINY, disturbances=push, steps=1), tmp_path)
    assert "under [/red]" in capsys.readouterr().err
