"""The `dmac-gym` command. Commands import what they need when they run, so that `--help` is quick."""

import re
import shlex
import sys
import warnings
from traceback import format_exception
from typing import Annotated

import typer

from dmac_gym._support.checks import Notice, printable
from dmac_gym._version import __version__
from dmac_gym.cli import analyse, benchmark, evaluate, train
from dmac_gym.cli.streams import fall_back_to_ascii

TRACEBACK = "--traceback"
TRACEBACK_HELP = "Print an error's whole traceback."

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    benchmark.benchmark,
    benchmark.benchmark_adversary,
    evaluate.compare,
    analyse.bounds,
    analyse.attack,
    train.train,
    evaluate.reproduce,
    evaluate.render,
):
    app.command(epilog=f"Every command also takes {TRACEBACK}. {TRACEBACK_HELP}")(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dmac-gym {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    traceback: Annotated[bool, typer.Option(TRACEBACK, help=TRACEBACK_HELP)] = False,  # `main` reads it
) -> None:
    """Robust control of buffer networks: compare, attack and train controllers."""


def main(arguments: list[str] | None = None) -> None:
    """Notices and errors go to standard error, one line each. An error exits with status 2."""
    given = sys.argv[1:] if arguments is None else arguments
    fall_back_to_ascii()
    with warnings.catch_warnings():
        warnings.simplefilter("default", Notice)
        warnings.showwarning = lambda message, *_, **__: _tell("note", str(message))
        try:
            app([word for word in given if word != TRACEBACK], prog_name="dmac-gym")
        except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
            if TRACEBACK in given:
                for line in "".join(format_exception(error)).split("\n")[:-1]:
                    print(printable(line), file=sys.stderr)
            _tell("error", _one_line(error, hint=TRACEBACK not in given))
            sys.exit(2)


def _one_line(error: Exception, *, hint: bool) -> str:
    parts = [str(error) or type(error).__name__, *getattr(error, "__notes__", ())]
    if hint and re.search(r", line \d+\)", parts[0]):  # as `describe` locates an error in the user's code
        parts.append(f"{TRACEBACK} shows more")
    return "; ".join(parts)


def _tell(kind: str, message: str) -> None:
    print(f"{kind}:", printable(_as_flags(message.replace("\n", " "))), file=sys.stderr)


def _as_flags(message: str) -> str:
    """The message, with the names of Python arguments replaced by the command's flags."""

    def flag(found: re.Match[str]) -> str:
        value = re.sub(r"^\(|\)$|'", "", found[2] or "").replace(", ", ",")
        return f"--{found[1].replace('_', '-')} {shlex.quote(value) if value else ''}".strip()

    return re.sub(
        r"(?<= )(columns|matrix|two_way|sensor_noise|drift)=(\([^()]*\)|'\w+'|[\d.]+)?", flag, message
    )
