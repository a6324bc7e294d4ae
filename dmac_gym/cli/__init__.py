"""The `dmac-gym` command. Commands import what they need when they run, so that `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

from dmac_gym._checks import Notice
from dmac_gym._version import __version__
from dmac_gym.cli import analyse, evaluate, train

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    evaluate.compare,
    analyse.bounds,
    analyse.attack,
    train.train,
    evaluate.reproduce,
    evaluate.render,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dmac-gym {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Robust control of buffer networks: compare, attack and train controllers."""


def main(arguments: list[str] | None = None) -> None:
    """Notices and errors go to standard error, one line each. An error exits with status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # tables hold signs that some consoles lack
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", Notice)
        warnings.showwarning = lambda message, *_, **__: print(f"note: {message}", file=sys.stderr)
        try:
            app(arguments, prog_name="dmac-gym")
        except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
            print(f"error: {' '.join(str(error).split(chr(10))) or type(error).__name__}", file=sys.stderr)
            sys.exit(2)
