"""Helpers for tests that need a fresh process."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def run_python(code, cwd=None, **variables):
    """`code` is a program, or else a list of the arguments for Python."""
    done = subprocess.run(
        [sys.executable, *(["-c", code] if isinstance(code, str) else code)],
        env=os.environ | variables,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@contextmanager
def started(*arguments, **options):
    """A Python module running in the background. It is killed at the end."""
    # A child inherits an ignored Ctrl-C, as under nohup or in a background job, but not a handler.
    ours = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], text=True, **options)
    finally:
        signal.signal(signal.SIGINT, ours)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def dask_cluster(folder, n_workers=2, **variables):
    """A scheduler and its workers on this machine. Yields the address and the processes, scheduler first."""
    from distributed import Client

    details = folder / "scheduler.json"
    path = os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])
    quiet = {
        "cwd": folder,
        "stderr": subprocess.DEVNULL,
        "env": os.environ | {"PYTHONPATH": path} | variables,
    }
    with ExitStack() as stack:
        scheduler = ["distributed.cli.dask_scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", details]
        processes = [stack.enter_context(started(*scheduler, **quiet))]
        wait_for(lambda: details.exists() and details.read_text().endswith("}"))
        address = json.loads(details.read_text())["address"]
        worker = ["distributed.cli.dask_worker", address, *LOOPBACK, "--no-nanny", "--nthreads", 1]
        processes += [stack.enter_context(started(*worker, **quiet)) for _ in range(n_workers)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(n_workers, timeout=60)
        yield address, processes
