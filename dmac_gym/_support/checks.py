"""Argument checks and messages that every part shares."""

import importlib
import inspect
import math
import numbers
import pkgutil
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import FLOAT32, FLOAT64, Floats

LARGEST = 1e38  # observations are float32
MAX_HORIZON = 10_000_000
USER_ERRORS = (Exception, SystemExit)  # sys.exit() in a user's code is a failure of that code alone
_NOT_USERS = {"dmac_gym", "gymnasium", *sys.stdlib_module_names}
_OBEYED = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_muted = ContextVar("muted", default=False)


class Notice(UserWarning):
    """Something was changed, chosen or left out on the user's behalf."""


class Usual(str):
    """A default argument, marked so that a task's or a network's own value can replace it."""


def printable(text: object) -> str:
    """A terminal would obey escapes, line ends and changes of direction, so spell them out in a text."""
    return _OBEYED.sub(lambda sign: repr(sign[0])[1:-1], str(text))


def notify(message: str) -> None:
    """Issue a `Notice`, attributed to the first caller in the user's code, where Python shows it once."""
    if _muted.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), Notice, stacklevel=level)


@contextmanager
def muted(silent: bool = True) -> Iterator[None]:
    """Issue no notices in this thread. The filters of `warnings` would hide those of other threads too."""
    token = _muted.set(silent)
    try:
        yield
    finally:
        _muted.reset(token)


def describe(error: BaseException) -> str:
    """An exception from a user's code, and where: "ZeroDivisionError: division by zero (mine.py, line 12)".

    The place is the last line of the user's own that ran, not one inside a library that it called.
    """
    text = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
    standard = (sysconfig.get_path("stdlib"), "<frozen")
    place, called = "", None
    for frame, line in traceback.walk_tb(error.__traceback__):
        file, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "").partition(".")[0]
        installed = "site-packages" in file or "dist-packages" in file
        if package == "dmac_gym" or (file.startswith(standard) and not installed):
            continue
        called = called or package  # the package that we called is the user's, even if it is installed
        if package == called or not installed:
            place = f" ({Path(file).name}, line {line})"
    return text + place


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}")
    if high is not None and int(value) > high:
        raise ValueError(f"{name} is {value}, above the limit of {high:,}; use a smaller one")
    return int(value)


def finite_number(name: str, value: object, *, zero: bool = False, most: float = math.inf) -> float:
    """`value` as a positive float; `zero` allows 0 too."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            if number > most:
                raise ValueError(f"{name} is {number:g}, above the limit of {most:g}; use a smaller one")
            return number
    raise ValueError(f"{name} must be a finite number {'of at least' if zero else 'above'} 0, not {value!r}")


def one_of(kind: str, value: object, known: Iterable[str], otherwise: str = "") -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        remedy = f"; {otherwise}" if otherwise else ""
        raise ValueError(f"unknown {kind} {value!r}; use one of: {', '.join(names)}{remedy}")
    return value


def float_array(name: str, value: ArrayLike) -> Floats:
    """A fresh float64 copy of `value`, with NaN for what a masked array masks."""
    # Every step's action comes this way, so plain float arrays get a quick path.
    if type(value) is np.ndarray and (value.dtype is FLOAT32 or value.dtype is FLOAT64):
        return value.astype(FLOAT64, "C")
    try:
        given = np.asarray(value)
        if given.dtype.kind in "fiubO" and value is not None:
            floats = given.astype(np.float64, order="C")
            return np.where(value.mask, np.nan, floats) if isinstance(value, np.ma.MaskedArray) else floats
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be an array of real numbers, not {value!r:.80}")


def require_finite(name: str, values: Floats) -> None:
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        found = "NaN" if np.isnan(values[tuple(index)]) else values[tuple(index)]
        raise ValueError(
            f"{name} holds {found} at index {index.tolist()}; every value must be finite, and not masked"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{error}; this needs {extra_text(module, extra)}") from None


def data_frame(table: Any) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; run pip install pandas") from None
    return pandas.DataFrame(table)


def located(place: str) -> Any:
    """Import what a table's row names as "folder.file:Name". Tables use names since imports are slow."""
    return pkgutil.resolve_name(f"dmac_gym.{place}")


def extra_text(module: str, extra: str) -> str:
    return f"the '{extra}' extra: install dmac-gym with it, or run pip install {module.replace('_', '-')}"
