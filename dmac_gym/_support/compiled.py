"""The decorator behind every compiled kernel."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from dmac_gym._support.checks import notify

Function = TypeVar("Function", bound=Callable[..., Any])

_notify_once = cache(notify)
# Kernels in other files are compiled with these files' functions inside them.
SHARED = ("theory/operators.py", "theory/running_optimum.py")


def compiled(function: Function, *, fused: bool = False, inlined: bool = False) -> Function:
    """Compile `function` with Numba, and cache the result on disk where that is possible.

    `fused` lets a product and a sum round only once, which is quicker, but differs between processors.
    `inlined` is for a function that is used inside a loop, which a real call would keep from vectorising.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": inlined}
    options["fastmath"] = {"contract"} if fused else False
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except Exception:  # as when neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**options)(function))
    if kernel is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        _forgive_cache(kernel)
        with suppress(OSError, AttributeError):
            _drop_stale(kernel.stats.cache_path)
    return cast(Function, kernel)


@cache
def _drop_stale(folder: str) -> None:
    """Numba notices a change to a kernel's own file only, so drop caches older than the `SHARED` files."""
    changed = max((Path(__file__).parents[1] / name).stat().st_mtime for name in SHARED)
    for index in Path(folder).glob("*.nbi"):
        if index.stat().st_mtime < changed < time.time():
            index.unlink()


def _forgive_cache(kernel: Any) -> None:
    """A cache only saves time, so a damaged file or a full disk should mean compiling again and no more."""

    def forgiving(action: Callable[..., Any]) -> Callable[..., Any]:
        def attempt(*arguments: Any, **named: Any) -> Any:
            with suppress(Exception):  # unpickling can raise anything
                return action(*arguments, **named)
            with suppress(Exception):
                files.flush()  # or a damaged index would stop every later save
            return None

        return attempt

    try:
        files = kernel._cache  # private: Numba has no setting for this
        files.load_overload, files.save_overload = map(forgiving, (files.load_overload, files.save_overload))
    except Exception:
        _notify_once("with this Numba, a damaged cache stops a run; if so, delete the *.nbi and *.nbc files")
