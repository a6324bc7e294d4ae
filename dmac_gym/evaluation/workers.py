"""The executors that the commands open: local processes, and a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

from dmac_gym._support.checks import import_extra, notify

CONNECT_SECONDS = 5
WATCH_SECONDS = 1

_progress: Any = None  # in a worker, the shared array to which it writes its progress


class LocalPool(ProcessPoolExecutor):
    """Processes that tell this one their `progress` in shared memory, and never outlive it."""

    def __init__(self, jobs: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.progress: Any = context.RawArray("d", 2 * jobs)  # a slot for each worker's job, and for its next
        self._other_children = set(multiprocessing.active_children())
        super().__init__(jobs, context, _start_worker, (self.progress,))

    def kill(self) -> None:
        for worker in set(multiprocessing.active_children()) - self._other_children:
            worker.kill()
        try:  # otherwise the pool waits for ever for the rest of a result that was half sent
            cast(Any, self)._result_queue._writer.close()  # private: no public call closes this pipe
        except Exception:
            notify("the workers are stopped; if the command does not end, press Ctrl-C")


def post_from_worker(slot: int, value: float) -> None:
    _progress[slot] = value


def _start_worker(progress: Any) -> None:
    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    global _progress
    _progress = progress
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def local_processes(jobs: int) -> Iterator[Executor]:
    """Any error inside ends the workers at once."""
    with LocalPool(jobs) as pool:
        try:
            yield pool
        except BaseException as error:
            pool.kill()
            if isinstance(error, BrokenProcessPool):
                raise ChildProcessError(
                    "a worker process died, as one does when memory runs out; try again with fewer --jobs"
                ) from error
            raise


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Dask's own errors come out as `ConnectionError`."""
    distributed = import_extra("distributed", "cluster")
    with _quiet_dask():
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ConnectionError(
                f"cannot reach a Dask scheduler at {address} ({error}); start one with 'dask scheduler' "
                "and give the address that it prints"
            ) from None
        try:
            with client, _watching_workers(client, address):
                yield client.get_executor(pure=False)
        except distributed.KilledWorker as error:
            raise ConnectionError(
                f"every Dask worker that took one job died, the last at {error.last_worker.address}; "
                "see the workers' logs, and give them more memory if they ran out"
            ) from error
        except Exception as error:
            if not type(error).__module__.startswith(("distributed", "dask", "tornado")):
                raise
            raise ConnectionError(
                f"the Dask cluster at {address} failed: {type(error).__name__}: {error}"
            ) from error


@contextmanager
def _watching_workers(client: Any, address: str) -> Iterator[None]:
    """Dask waits for a worker for ever and in silence, so say when there is none."""

    def watch(seen: bool) -> None:
        missed = 0
        with suppress(Exception):  # the work itself tells of a scheduler that has gone
            while not ended.wait(WATCH_SECONDS):
                missed = 0 if client.nthreads() else missed + 1
                seen |= not missed
                if seen and missed == 2:  # not at once, since a worker may only be restarting
                    notify(f"the scheduler lost its last worker at {time.strftime('%X')}; {advice}")

    advice, ended = f"waiting for one: dask worker {address}", threading.Event()
    if not (has_workers := bool(client.nthreads())):
        notify(f"the scheduler has no workers yet; {advice}")
    threading.Thread(target=watch, args=(has_workers,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask's client logs whole tracebacks of the failures that it also raises."""
    with ExitStack() as undo:
        for logger in map(logging.getLogger, ("distributed", "distributed.client", "tornado.application")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield
