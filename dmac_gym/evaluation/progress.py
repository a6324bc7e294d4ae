"""Progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


def progress_bar(wanted: bool) -> Progress:
    """A bar on standard error that leaves no trace, and shows only on a terminal."""
    console = Console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (wanted and console.is_terminal),
    )


@contextmanager
def busy(description: str) -> Iterator[None]:
    """A bar for work whose length is not known."""
    with progress_bar(True) as bar:
        bar.add_task(description, total=None)
        yield
