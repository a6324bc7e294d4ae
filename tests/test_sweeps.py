"""Comparisons spread over processes and a cluster, and resumed from disk."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from processes import started, wait_for

from dmac_gym import compare
from dmac_gym.evaluation import comparison

SWEEP = ["compare", "tree:7", "grid:12x12", "--episodes", "2", "--horizon", "20", "--json"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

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


def test_figures_do_not_depend_on_the_workers(command):
    status, alone, _ = command(*SWEEP)
    assert status == 0
    assert [json.loads(line)["network"]["nodes"] for line in alone.splitlines()] == [7, 144]
    assert command(*SWEEP, "--jobs", 2)[1] == alone
    with ThreadPoolExecutor(3) as threads:
        results = compare(["tree:7", "grid:12x12"], episodes=2, horizon=20, executor=threads)
    assert [result.to_json() for result in results] == alone.splitlines()


@pytest.mark.filterwarnings("ignore:reusing")
def test_a_sweep_picks_up_where_it_stopped_and_never_mixes_options(tmp_path, monkeypatch):
    run_episodes, calls = comparison.run_episodes, []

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

    monkeypatch.setattr(comparison, "run_episodes", counted)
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


def test_a_dask_worker_dies_and_no_cell_is_lost(command, tmp_path):
    from distributed import Client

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
    details = tmp_path / "scheduler.json"
    quiet = {"cwd": tmp_path, "stderr": subprocess.DEVNULL, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    with ExitStack() as stack:
        scheduler = ["distributed.cli.dask_scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", details]
        stack.enter_context(started(*scheduler, **quiet))
        wait_for(lambda: details.exists() and details.read_text().endswith("}"))
        address = json.loads(details.read_text())["address"]
        worker = ["distributed.cli.dask_worker", address, *LOOPBACK, "--no-nanny", "--nthreads", 1]
        workers = {
            process.pid: process
            for process in (stack.enter_context(started(*worker, **quiet)) for _ in range(2))
        }
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        (tmp_path / "armed").touch()
        arguments = ["dmac_gym", *sweep, "--scheduler", address]
        run = stack.enter_context(started(*arguments, stdout=subprocess.PIPE, **quiet))
        wait_for(lambda: any(tmp_path.glob("*.caught")))
        workers[int(next(tmp_path.glob("*.caught")).stem)].kill()
        assert run.communicate(timeout=120)[0] == expected
        assert run.returncode == 0


def test_an_unreachable_scheduler_is_an_error(command, monkeypatch):
    monkeypatch.setattr("dmac_gym.evaluation.sweep.CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, out, error = command("compare", "--scheduler", address)
    assert (status, out) == (2, "")
    assert f"cannot reach a Dask scheduler at {address}" in error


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
