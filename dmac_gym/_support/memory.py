"""Refuses work that cannot fit in memory, before it is allocated."""

import math
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ALWAYS_FITS = 2e7  # bytes; for less than this, the system's limits are not looked up
_ROOT = Path("/")


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    if n_bytes > _ALWAYS_FITS and n_bytes > (usable := usable_memory()):
        raise ValueError(
            f"{what} needs about {n_bytes / 1e9:,.2f} GB of memory, above the limit of "
            f"{usable / 1e9:,.2f} GB that this process can use; {remedy}"
        )


def usable_memory() -> float:
    """In bytes: the least of the machine's memory, a control group's, and what is left under `ulimit -v`."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE, *_group_limits()]
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(max(1, cap - _first_number(_ROOT / "proc/self/statm") * mmap.PAGESIZE))
    return min(filter(None, limits))


def _group_limits() -> Iterator[int]:
    """Containers and Slurm limit memory by a control group, which may be any ancestor of this process's."""
    groups = {}
    with suppress(OSError, ValueError):
        lines = (line.split(":", 2) for line in (_ROOT / "proc/self/cgroup").read_text().splitlines())
        groups = {kind: path for _, kinds, path in lines for kind in kinds.split(",")}
    for kind, name in (("memory", "memory.limit_in_bytes"), ("", "memory.max")):  # versions 1 and 2
        own = Path(groups.get(kind, "").lstrip("/"))
        for group in (own, *own.parents):
            yield _first_number(_ROOT / "sys/fs/cgroup" / kind / group / name)


def _first_number(path: Path) -> int:
    """0 where the system has no such file, or sets no limit in it."""
    with suppress(OSError, ValueError, IndexError):
        return int(path.read_text().split()[0])
    return 0
