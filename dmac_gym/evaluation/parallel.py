"""Runs independent jobs here, in threads, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TypeVar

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
            _spread(jobs, arrived, executor, shares)
            return
        done = 0.0
        for key, job in jobs.items():
            with part(done, done + shares[key]):
                arrived(key, job())
            done += shares[key]


def _spread(
    jobs: Mapping[Key, Callable[[], Result]],
    arrived: Callable[[Key, Result], None],
    executor: Executor,
    shares: Mapping[Key, float],
) -> None:
    """Each job that is submitted has a slot in a shared array, where it writes how far it is."""
    progress = executor.progress if isinstance(executor, LocalPool) else [0.0] * len(jobs)
    waiting, free = list(jobs)[::-1], list(range(len(progress)))
    running: dict[Future[Result], tuple[Key, int]] = {}
    done, closed = 0.0, False

    def post_from_thread(slot: int, fraction: float) -> None:
        if closed:
            raise _Unwanted
        progress[slot] = fraction

    def submit(job: Callable[[], Result], slot: int) -> Future[Result]:
        progress[slot] = 0.0
        if isinstance(executor, LocalPool | ThreadPoolExecutor):
            post = post_from_worker if isinstance(executor, LocalPool) else post_from_thread
            job = partial(_with_listener, job, partial(post, slot))
        return executor.submit(job)

    try:
        while waiting or running:
            while waiting and free:
                key, slot = waiting.pop(), free.pop()
                running[submit(jobs[key], slot)] = key, slot
            ended = wait(running, REFRESH_SECONDS, FIRST_COMPLETED).done
            # Results go first, so that a failure loses none of them.
            for future in sorted(ended, key=lambda each: each.cancelled() or each.exception() is not None):
                key, slot = running.pop(future)
                free.append(slot)
                arrived(key, _result(future))
                done += shares[key]
            report(done + sum(shares[key] * progress[slot] for key, slot in running.values()))
    finally:
        closed = True
        # A pool that breaks with a cancelled job can hang for good, so our own processes are killed instead.
        if not isinstance(executor, LocalPool):
            for future in running:
                future.cancel()


class _Unwanted(BaseException):
    """Ends a job in a thread. It is no `Exception`, so that nothing takes it for a policy's fault."""


def _result(future: Future[Result]) -> Result:
    try:
        return future.result()
    except CancelledError:
        raise ConnectionError("the executor cancelled the work; check it and run this again") from None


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
