"""Runs independent tasks here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TypeVar

from dmac_gym._checks import import_extra, notify, whole_number
from dmac_gym.evaluation.progress import progress_bar

Key = TypeVar("Key")
Result = TypeVar("Result")

CONNECT_SECONDS = 5
MAX_JOBS = 1024


def run_tasks(
    tasks: Mapping[Key, Callable[[], Result]],
    arrived: Callable[[Key, Result], None],
    executor: Executor | None,
    description: str | None,
) -> None:
    """Call `arrived` with each result as it comes. `description` labels a progress bar."""
    with progress_bar(description is not None) as bar:
        line = bar.add_task(description or "", total=len(tasks))
        if executor is None:
            for key, task in tasks.items():
                arrived(key, task())
                bar.advance(line)
            return
        futures = {executor.submit(task): key for key, task in tasks.items()}
        try:
            for future in as_completed(futures):
                arrived(futures[future], future.result())
                bar.advance(line)
        except CancelledError:
            raise ConnectionError("the executor cancelled the work; check it and run this again") from None
        finally:
            for future in futures:
                future.cancel()


@contextmanager
def open_executor(jobs: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """`jobs` local processes, or the Dask cluster at `scheduler`. None means this process."""
    whole_number("jobs", jobs, 1, MAX_JOBS)
    if scheduler is not None:
        if jobs > 1:
            raise ValueError("--jobs starts local processes and --scheduler uses a cluster; give only one")
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs == 1:
        yield None
    else:
        others = set(multiprocessing.active_children())
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent) as pool:
            try:
                yield pool
            except BaseException:
                for worker in set(multiprocessing.active_children()) - others:
                    worker.terminate()
                raise


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ConnectionError(
            f"cannot reach a Dask scheduler at {address} ({error}); start one with 'dask scheduler' "
            "and give the address that it prints"
        ) from None
    with client:
        if not client.nthreads():
            notify(f"the scheduler has no workers yet; waiting for one: dask worker {address}")
        yield client.get_executor(pure=False)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
