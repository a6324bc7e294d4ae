"""The decorator behind every compiled kernel."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """A cache only saves time, so a damaged file or a full disk means compiling again and nothing worse."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()  # saving reads the index too
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def compiled(function: Function, *, fused: bool = False, inlined: bool = False) -> Function:
    """`fused` lets a product and a sum round once, which is quicker, and differs between processors.

    `inlined` is for a function inside a loop, which a call would keep from vectorising.
    """
    options: dict[str, Any] = {"fastmath": {"contract"} if fused else False, "forceinline": inlined}
    kernel: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        kernel._cache = _ForgivingCache(function)  # where `cache=True` puts Numba's own
    return cast(Function, kernel)
