"""Runs independent jobs here, in threads, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from typing import Any, TypeVar

from dmac_gym._support.checks import whole_number
from dmac_gym._support.progress import Listener, listening, part, report
from dmac_gym._support.progress_bar import REFRESH_SECONDS, show_progress
from dmac_gym.evaluation.workers import LocalPool, dask_executor, local_processes, post_from_worker

Key = TypeVar("Key")
Result = TypeVar("Result")

MAX_JOBS = 1024


def run_jobs(
    jobs: Mapping[Key, Callable[[], Result]],
    arrived: Callable[[Key, Result], None],
    executor: Executor | None,
    description: str | None,
    weights: Mapping[Key, float] | None = None,
) -> None:
    """Call `arrived` with each result as it comes. The first failure ends the other jobs, and is raised.

    `description` labels a progress bar, on which each job has a stretch in proportion to its weight.
    Within its stretch a job moves the bar by `progress.report`, unless it runs on a foreign executor.
    """
    weights = weights or dict.fromkeys(jobs, 1.0)
    total = sum(weights[key] for key in jobs) or 1.0
    shares = {key: weights[key] / total for key in jobs}
    with show_progress(description):
        if executor is not None:
            with closing(_Running(executor, len(jobs))) as running:
                _spread(jobs, arrived, running, shares)
            return
        done = 0.0
        for key, job in jobs.items():
            with part(done, done + shares[key]):
                arrived(key, job())
            done += shares[key]


def _spread(
    jobs: Mapping[Key, Callable[[], Result]],
    arrived: Callable[[Key, Result], None],
    running: "_Running",
    shares: Mapping[Key, float],
) -> None:
    waiting, done = list(jobs)[::-1], 0.0
    keys: dict[Future[Result], Key] = {}
    while waiting or keys:
        while waiting and running.free:
            key = waiting.pop()
            keys[running.submit(jobs[key])] = key
        ended = wait(keys, REFRESH_SECONDS, FIRST_COMPLETED).done
        # Results go first, so that a failure loses none of them.
        for future in sorted(ended, key=lambda each: each.cancelled() or each.exception() is not None):
            key = keys.pop(future)
            arrived(key, running.collect(future))
            done += shares[key]
        report(done + sum(shares[key] * running.fraction(future) for future, key in keys.items()))


class _Unwanted(BaseException):
    """Ends a job in a thread. It is no `Exception`, so that nothing takes it for a policy's fault."""


class _Running:
    """An executor at work. Each job has a slot in a shared array, where it writes how far it is."""

    def __init__(self, executor: Executor, n_jobs: int) -> None:
        self._executor, self._closed = executor, False
        self._progress = executor.progress if isinstance(executor, LocalPool) else [0.0] * n_jobs
        self._slots: dict[Future[Any], int] = {}
        self.free = list(range(len(self._progress)))

    def submit(self, job: Callable[[], Result]) -> Future[Result]:
        slot = self.free.pop()
        self._progress[slot] = 0.0
        if isinstance(self._executor, LocalPool):
            job = partial(_with_listener, job, partial(post_from_worker, slot))
        elif isinstance(self._executor, ThreadPoolExecutor):
            job = partial(_with_listener, job, partial(self._post_from_thread, slot))
        future = self._executor.submit(job)
        self._slots[future] = slot
        return future

    def fraction(self, future: Future[Any]) -> float:
        return float(self._progress[self._slots[future]])

    def collect(self, future: Future[Result]) -> Result:
        self.free.append(self._slots.pop(future))
        try:
            return future.result()
        except CancelledError:
            raise ConnectionError("the executor cancelled the work; check it and run this again") from None

    def close(self) -> None:
        self._closed = True
        # Our own processes are killed instead. A pool that breaks with a cancelled job can hang for good.
        if not isinstance(self._executor, LocalPool):
            for future in self._slots:
                future.cancel()

    def _post_from_thread(self, slot: int, fraction: float) -> None:
        if self._closed:
            raise _Unwanted
        self._progress[slot] = fraction


def _with_listener(job: Callable[[], Result], listener: Listener) -> Result:
    with listening(listener):
        report(0.0)
        return job()


def open_executor(jobs: int = 1, scheduler: str | None = None) -> AbstractContextManager[Executor | None]:
    """`jobs` local processes, or the Dask cluster at `scheduler`. None means this process."""
    whole_number("jobs", jobs, 1, MAX_JOBS)
    if scheduler is not None and jobs > 1:
        raise ValueError("--jobs starts local processes and --scheduler uses a cluster; give only one")
    local = local_processes(jobs) if jobs > 1 else nullcontext()
    return local if scheduler is None else dask_executor(scheduler)
