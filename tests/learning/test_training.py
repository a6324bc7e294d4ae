import errno
import json
import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from processes import started, wait_for

from dmac_gym import compare
from dmac_gym.classic.learner import Learner
from dmac_gym.learning import TrainingOptions, train, train_seeds

TINY = TrainingOptions("controller", "tree:7", view="whole", steps=4096, horizon=20)


def mean_cost(controller, disturbance):
    return compare("grid:10x10", controller, disturbance, episodes=4, seed=7).rows[0].mean_cost


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_run_killed_before_its_first_checkpoint_starts_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(torch, "save", lambda *_: 1 / 0)
        train(TINY, tmp_path)
    assert train(replace(TINY, steps=1), tmp_path).history[-1]["steps"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_clusters_second_try_at_a_seed_goes_on_from_the_first(overwrite, tmp_path, monkeypatch):
    rounds, learn = [], Learner.learn

    def dying_once(learner, *arguments):
        rounds.append(learner.steps)
        if len(rounds) == 2:
            raise SystemExit
        return learn(learner, *arguments)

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_name_on_the_bar_is_never_markup(tmp_path, monkeypatch, capsys):
    def push(t, x, rng):
        return np.ones(7)

    push.__name__ = "[/red]"
    monkeypatch.setenv("FORCE_COLOR", "1")  # as on a terminal
    monkeypatch.setenv("TERM", "xterm")
    train(replace(TINY, disturbances=push, steps=1), tmp_path)
    assert "under [/red]" in capsys.readouterr().err


def test_a_task_sets_what_the_user_leaves_out():
    posed = TrainingOptions(task="dmac_gym/Delay-v0")
    assert posed == TrainingOptions("controller", None, ("noise", "step", "sine"), delay=3, task="Delay")
    own = TrainingOptions("game", disturbances="noise", delay=0, drift=0.1, task="delay")
    assert (own.role, own.disturbances, own.rules.flaws()) == ("game", ("noise",), {"drift": 0.1})
    assert TrainingOptions(task="Attack").role == "adversary"


@pytest.mark.slow
def test_training_and_resuming_leave_the_global_generators_alone(tmp_path):
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2], torch.get_rng_state().tolist()

    before = states()
    train(replace(TINY, steps=1), tmp_path)
    train(TINY, tmp_path, resume=True)
    assert states() == before
