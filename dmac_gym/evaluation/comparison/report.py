"""Writes comparisons to a folder: results.csv, results.json, results.png and cross-play.png."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dmac_gym._support.storage import json_line, write_text
from dmac_gym.evaluation.comparison.plots import plot_comparisons, plot_cross_play, save_figure
from dmac_gym.evaluation.comparison.results import FORMAT, Comparison, flat_rows


def write_report(results: Sequence[Comparison], folder: Path) -> None:
    each = [result.to_dict() for result in results]
    whole = each[0] if len(each) == 1 else {"format": FORMAT, "kind": "comparisons", "comparisons": each}
    write_text(folder / "results.json", json_line(whole) + "\n")
    write_csv(folder / "results.csv", [record for result in results for record in flat_rows(result)])
    save_figure(plot_comparisons(results), folder / "results.png")
    save_figure(plot_cross_play(results), folder / "cross-play.png")


def write_csv(path: Path, records: Sequence[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(map(_inert, records))
    write_text(path, text.getvalue())


def _inert(record: dict[str, Any]) -> dict[str, Any]:
    # A spreadsheet would run text that starts like a formula.
    return {
        name: f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
        for name, value in record.items()
    }
