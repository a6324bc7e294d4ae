"""Refuses work that cannot fit in memory, before it is allocated."""

import math
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

_ALWAYS_FITS = 2e7  # bytes; small work is spared the questions to the system
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    if n_bytes > _ALWAYS_FITS and n_bytes > (usable := usable_memory()):
        raise ValueError(
            f"{what} needs about {n_bytes / 1e9:,.2f} GB of memory, above the limit of "
            f"{usable / 1e9:,.2f} GB that this process can use; {remedy}"
        )


def usable_memory() -> float:
    """In bytes: the least of the machine's memory, a container's, and what is left under `ulimit -v`."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE, *map(_first_number, _CONTAINER_LIMITS)]
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(max(1, cap - _first_number("/proc/self/statm") * mmap.PAGESIZE))
    return min(filter(None, limits))


def _first_number(path: str) -> int:
    """0 where the system has no such file, or sets no limit in it."""
    with suppress(OSError, ValueError):
        return int(Path(path).read_text().split()[0])
    return 0
