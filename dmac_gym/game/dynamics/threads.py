"""Splits a large batch between threads, by copies, so that results do not depend on the thread count.

These are Python threads around kernels that release the GIL. Numba's own pools abort in a forked
child or when two threads enter them at once, and vector environments do both.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numba

Result = TypeVar("Result")

NODES_PER_THREAD = 15_000  # at half of this, waking a thread costs what it saves


def allowed_threads() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def thread_count(copies: int, n_nodes: int) -> int:
    return max(1, min(allowed_threads(), copies, copies * n_nodes // NODES_PER_THREAD))


def in_threads(work: Callable[[int, int], Result], copies: int, threads: int) -> list[Result]:
    """Call `work(start, stop)` on `threads` ranges that together cover the copies."""
    if threads == 1:
        return [work(0, copies)]
    first, *others = pairwise(copies * part // threads for part in range(threads + 1))
    futures = [_pool(os.getpid()).submit(work, *span) for span in others]
    try:
        return [work(*first), *(future.result() for future in futures)]
    finally:
        wait(futures)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: a forked child inherits its parent's pool but none of the threads."""
    return ThreadPoolExecutor(thread_name_prefix="dmac-gym")
