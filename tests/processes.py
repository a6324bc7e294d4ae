"""Helpers for tests that need a fresh process."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager


def run_python(code, cwd=None, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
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
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], text=True, **options)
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
