"""Comparisons spread over processes and a cluster, and resumed from disk."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial

import pytest
from processes import dask_cluster, started, wait_for

from dmac_gym import compare
from dmac_gym._support.progress import listening, report
from dmac_gym.evaluation.episodes import Episodes
from dmac_gym.evaluation.parallel import open_executor, run_jobs

SWEEP = ["compare", "tree:7", "grid:12x12", "--episodes", "2", "--horizon", "20", "--json"]

STUCK = """
import pathlib, time

def stuck(env):
    pathlib.Path("stuck").touch()
    time.sleep(300)

def fail(env):
    while not pathlib.Path("stuck").exists():
        time.sleep(0.01)
    return 1 / 0
"""

# Holds the first cell that meets it, so that its worker can be killed in the midst of real work.
TRAP = """
import os, pathlib, time
from dmac_gym.controllers import Zero

def make(env):
    try:
        pathlib.Path("armed").rename(f"{os.getpid()}.caught")
    except FileNotFoundError:
        return Zero(env)
    time.sleep(300)
"""


@pytest.mark.slow
def test_figures_do_not_depend_on_the_workers(command):
    status, alone, _ = command(*SWEEP)
    assert status == 0
    assert [json.loads(line)["network"]["nodes"] for line in alone.splitlines()] == [7, 144]
    assert command(*SWEEP, "--jobs", 2)[1] == alone
    with ThreadPoolExecutor(3) as threads:
        results = compare(["tree:7", "grid:12x12"], episodes=2, horizon=20, executor=threads)
    assert [result.to_json() for result in results] == alone.splitlines()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:reusing")
def test_a_sweep_picks_up_where_it_stopped_and_never_mixes_options(tmp_path, monkeypatch):
    run_episodes, calls = Episodes.figures, []

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run_episodes(*arguments)

    def cells_run(network="tree:7", **changes):
        before = len(calls)
        options = {
            "controllers": ["zero", "learned"],
            "disturbances": ["noise", "step"],
            "episodes": 2,
        } | changes
        resumed = compare(network, out=tmp_path, **options)
        count = len(calls) - before
        assert resumed.to_json() == compare(network, **options).to_json()
        return count

    monkeypatch.setattr(Episodes, "figures", counted)
    with pytest.raises(KeyboardInterrupt):
        cells_run()
    assert cells_run() == 2
    assert cells_run() == 0
    for damage in (lambda text: text[:40], lambda text: text.replace('"cost": [', '"cost": [1')):
        cell = min((tmp_path / "cells").iterdir())
        cell.write_text(damage(cell.read_text()))
        assert cells_run() == 1
    for change in ({"seed": 1}, {"episodes": 3}, {"horizon": 9}, {"power": 1}, {"network": "path:7"}):
        assert cells_run(**change) == 4
    assert cells_run(controllers={"zero": "zero", "learned": "learned-noise"}) == 2


@pytest.mark.slow
def test_a_dask_worker_dies_and_no_cell_is_lost(command, tmp_path):
    (tmp_path / "trap.py").write_text(TRAP)
    sweep = [
        *SWEEP,
        "--controller",
        "trap:make",
        "--controller",
        "learned",
        "--controller",
        "lqr",
        "--disturbance",
        "worst",
    ]
    expected = command(*sweep)[1]
    with dask_cluster(tmp_path) as (address, processes):
        (tmp_path / "armed").touch()
        with started("dmac_gym", *sweep, "--scheduler", address, stdout=subprocess.PIPE, cwd=tmp_path) as run:
            wait_for(lambda: any(tmp_path.glob("*.caught")))
            caught = int(next(tmp_path.glob("*.caught")).stem)
            next(process for process in processes if process.pid == caught).kill()
            assert run.communicate(timeout=120)[0] == expected
            assert run.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "cause"), [(0, "cancelled the work"), (1, "worker that took")])
def test_dasks_own_failures_are_one_line(victim, cause, tmp_path):
    (tmp_path / "trap.py").write_text(TRAP)
    (tmp_path / "armed").touch()
    sweep = ["dmac_gym", "compare", "tree:7", "--controller", "trap:make", "--disturbance", "step"]
    with (
        dask_cluster(tmp_path, 1, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0") as (address, processes),
        started(*sweep, "--scheduler", address, stderr=subprocess.PIPE, cwd=tmp_path) as run,
    ):
        wait_for(lambda: any(tmp_path.glob("*.caught")))
        processes[victim].kill()
        lines = run.communicate(timeout=120)[1].splitlines()
    assert (run.returncode, len(lines)) == (2, 1), lines
    assert cause in lines[0]


@pytest.mark.slow
def test_a_cluster_that_loses_its_last_worker_says_so_and_goes_on_with_the_next(tmp_path):
    (tmp_path / "trap.py").write_text(TRAP)
    (tmp_path / "armed").touch()
    sweep = ["dmac_gym", "compare", "tree:7", "--controller", "trap:make", "--disturbance", "step"]
    with (
        (tmp_path / "said").open("w") as said,
        dask_cluster(tmp_path, 1) as (address, processes),
        started(*sweep, "--scheduler", address, stdout=subprocess.PIPE, stderr=said, cwd=tmp_path) as run,
    ):
        wait_for(lambda: any(tmp_path.glob("*.caught")))
        assert not (tmp_path / "said").read_text()
        processes[1].kill()
        wait_for((tmp_path / "said").read_text)
        with started(*processes[1].args[2:], stderr=subprocess.DEVNULL, cwd=tmp_path):
            assert "trap:make" in run.communicate(timeout=120)[0]
    (line,) = (tmp_path / "said").read_text().splitlines()
    assert line.startswith("note: the scheduler lost its last worker")
    assert line.endswith(f"dask worker {address}")


@pytest.mark.slow
def test_a_failure_ends_busy_workers_at_once_and_keeps_the_finished_cells(tmp_path):
    (tmp_path / "mine.py").write_text(STUCK)
    names = ["zero", "mine:fail", "mine:stuck", "minimax", "learned", "hinf", "robust"]
    # The network is too large for a pipe's buffer, so that handing over a task blocks.
    sweep = ["compare", "tree:3000", "--episodes", 1, "--horizon", 2, "--jobs", 2, "--out", "out"]
    sweep += [f"--controller={name}" for name in names]
    with started("dmac_gym", *sweep, stderr=subprocess.PIPE, cwd=tmp_path) as run:
        lines = run.communicate(timeout=120)[1].splitlines()
    assert (run.returncode, len(lines)) == (2, 1), lines
    assert "ZeroDivisionError" in lines[0]
    assert len(list((tmp_path / "out" / "cells").glob("*.json"))) == 1


@pytest.mark.slow
def test_a_local_worker_that_dies_is_an_error():
    with pytest.raises(ChildProcessError, match="a worker process died"), open_executor(2) as pool:
        run_jobs({key: partial(os._exit, 1) for key in range(9)}, print, pool, None)


def halfway(gate):
    """Says that it is half done, and stays so until the file `gate` is there."""
    report(0.5)
    wait_for(gate.exists)


@pytest.mark.slow
@pytest.mark.parametrize("executor", [nullcontext, partial(ThreadPoolExecutor, 2), partial(open_executor, 2)])
def test_tasks_move_the_bar_by_their_weights_before_they_end(executor, tmp_path):
    def hear(fraction):
        heard.append(fraction)
        if fraction == 1 / 4 + 3 / 4 / 2:
            (tmp_path / "gate").touch()

    heard, tasks = [], {"light": int, "heavy": partial(halfway, tmp_path / "gate")}
    with listening(hear), executor() as workers:
        run_jobs(tasks, lambda *_: None, workers, None, {"light": 1, "heavy": 3})
    assert heard == sorted(heard)
    assert heard[-1] == 1


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failure_ends_the_other_threads_at_their_next_report(error):
    def endless():
        begun.append(True)
        with suppress(Exception):
            wait_for(lambda: report(0.1), seconds=20)
        survivors.append(True)

    def fail():
        wait_for(lambda: begun)
        raise error

    begun, survivors = [], []
    with pytest.raises(error), ThreadPoolExecutor(2) as threads:
        run_jobs({0: fail} | dict.fromkeys(range(1, 9), endless), print, threads, None)
    assert len(begun) <= 2
    assert not survivors


@pytest.mark.slow
def test_an_unreachable_scheduler_is_an_error(command, monkeypatch):
    monkeypatch.setattr("dmac_gym.evaluation.workers.CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, out, error = command("compare", "--scheduler", address)
    assert (status, out) == (2, "")
    assert f"cannot reach a Dask scheduler at {address}" in error


@pytest.mark.slow
def test_a_module_edited_after_its_import_leaves_no_stale_cell(tmp_path, monkeypatch):
    def cost():
        return compare("tree:7", "edited:Policy", "step", episodes=1, out=tmp_path).rows[0].mean_cost

    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text("from helping import Policy")
    for name in ("Zero", "MinimaxAdaptive"):
        (tmp_path / "helping.py").write_text(f"from dmac_gym.controllers import {name} as Policy")
        cost()  # the second time, Python still runs the first version
    assert len(list((tmp_path / "cells").iterdir())) == 1
    del sys.modules["edited"], sys.modules["helping"]
    assert cost() == compare("tree:7", "minimax", "step", episodes=1).rows[0].mean_cost


def test_threads_take_turns_with_a_policy_that_keeps_its_own_memory():
    class Smoothing:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            time.sleep(1e-4)  # let the other threads in
            self.memory = observation[..., 1:, 0] + (0 if episode_start.all() else self.memory / 2)
            return -0.2 * self.memory, None

    with ThreadPoolExecutor(4) as threads:
        serial, threaded = (
            compare("star:5", Smoothing(), episodes=2, horizon=30, executor=each) for each in (None, threads)
        )
    assert serial.rows == threaded.rows
