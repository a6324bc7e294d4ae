"""Lets long work say how far it is, without knowing who listens, if anyone does.

>>> with listening(print):
...     report(0.25)
...     with part(0.5, 1):
...         report(0.5)
0.25
0.75
1.0
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Listener: TypeAlias = Callable[[float], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(fraction: float) -> None:
    """Say that this share of the current work is done. The listener may raise, to cancel the work."""
    if listener := _listener.get():
        listener(fraction)


@contextmanager
def part(start: float, stop: float) -> Iterator[None]:
    """The work inside, which reports from 0 to 1, is the stretch from `start` to `stop` of the whole."""
    outer = _listener.get()
    with listening(outer and (lambda fraction: outer(start + (stop - start) * fraction))):
        yield
        report(1.0)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send what is reported inside, by this thread, to `listener` alone."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
