"""Tables as plain text and as CSV, and how every result's JSON begins."""

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from dmac_gym._support.checks import printable
from dmac_gym._support.storage import write_text
from dmac_gym.networks.network import Network, fingerprint

FORMAT = 1
# What Markdown would read as markup. An underscore inside a word is plain text.
MARKUP = re.compile(r"[\\|*`<\[~&$]|(?<![^\W_])_|_(?![^\W_])")


def paragraph(*sentences: str) -> str:
    """Each sentence starts a line."""
    return "\n".join(textwrap.fill(sentence, 80) for sentence in sentences)


def table_text(headers: Sequence[str], sections: Sequence[Sequence[Sequence[str]]], numbers: range) -> str:
    """`numbers` are the columns to align right. Nothing is cut or read as markup."""
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(headers):
        table.add_column(printable(header), justify="right" if column in numbers else "left")
    for section in sections:
        for row in section:
            table.add_row(*map(printable, row))
        table.add_section()
    text = io.StringIO()
    Console(file=text, width=10_000, markup=False, emoji=False, color_system=None, force_jupyter=False).print(
        table
    )
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def markdown(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Each field is shown as it is, on one line."""
    lines = [headers, ["---"] * len(headers), *rows]
    escaped = ([MARKUP.sub(r"\\\g<0>", printable(each)) for each in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def number(value: float | None, style: str = ".4g") -> str:
    if value is None:
        return "-"
    return format(value, ".3g" if style.endswith("f") and abs(value) >= 1e6 else style)


def network_text(name: str, network: Network) -> str:
    return f"{printable(name)}: {network.n_nodes:,} nodes, {network.n_edges:,} edges, {plant_text(network)}"


def plant_text(network: Network) -> str:
    """A file gets other candidates in a task than outside one, so every result shows which it had."""
    return f"b = {network.b:.4g}, a from {network.lowest.min():.4g} to {network.highest.max():.4g}"


def record_header(kind: str, name: str, network: Network) -> dict[str, Any]:
    """How every JSON result begins."""
    sizes = {"nodes": network.n_nodes, "edges": network.n_edges, "models": network.candidates.shape[1]}
    described = {"name": name, **sizes, "b": network.b, "fingerprint": fingerprint(network)[:16]}
    return {"format": FORMAT, "kind": kind, "network": described}


def write_csv(path: Path, records: Sequence[dict[str, Any]]) -> None:
    # Python 3.11 quotes a field that holds a carriage return only if the lines end with one too.
    lines: list[str] = []
    writer = csv.DictWriter(SimpleNamespace(write=lines.append), list(records[0]), lineterminator="\r\n")
    writer.writeheader()
    writer.writerows(map(_inert, records))
    write_text(path, "".join(line.removesuffix("\r\n") + "\n" for line in lines))


def _inert(record: dict[str, Any]) -> dict[str, Any]:
    # A spreadsheet would run text that starts like a formula.
    return {
        name: f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
        for name, value in record.items()
    }
