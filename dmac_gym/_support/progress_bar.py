"""The progress bar."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column

from dmac_gym._support.checks import printable
from dmac_gym._support.progress import listening

REFRESH_SECONDS = 0.1


@contextmanager
def show_progress(description: str | None) -> Iterator[Callable[[str], None]]:
    """A bar with the time left, moved by `progress.report`. Yields a function that changes its label.

    It is drawn on standard error, only on a terminal, and leaves no trace. `None` asks for no bar.
    """
    console = Console(stderr=True)
    if description is None or not console.is_terminal:
        yield lambda _: None
        return
    bar = Progress(
        # The label may hold a user's names, so it is not read as markup. It wraps if room is short.
        TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold")),
        BarColumn(20),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        speed_estimate_period=100,
    )
    line = bar.add_task(printable(description), total=None)
    shown, due = None, 0.0

    def move(fraction: float) -> None:
        nonlocal shown, due
        if (now := time.monotonic()) < due:
            return
        if shown is None:  # work that resumes begins part of the way, which says nothing of its speed
            bar.reset(line, total=1, completed=fraction)  # type: ignore[arg-type]
        shown, due = max(fraction, shown or 0.0), now + REFRESH_SECONDS
        bar.update(line, completed=shown)

    with bar, listening(move):
        yield lambda text: bar.update(line, description=printable(text))
