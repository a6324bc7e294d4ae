"""Writes comparisons to a folder: results.csv, results.json, results.png and cross-play.png."""

from collections.abc import Sequence
from pathlib import Path

from dmac_gym._support.storage import json_line, write_text
from dmac_gym.drawing.plots import save_figure
from dmac_gym.evaluation.comparison.plots import plot_comparisons, plot_cross_play
from dmac_gym.evaluation.comparison.results import Comparison, flat_rows
from dmac_gym.evaluation.tables import FORMAT, write_csv


def write_report(results: Sequence[Comparison], folder: Path) -> None:
    each = [result.to_dict() for result in results]
    whole = each[0] if len(each) == 1 else {"format": FORMAT, "kind": "comparisons", "comparisons": each}
    write_text(folder / "results.json", json_line(whole) + "\n")
    write_csv(folder / "results.csv", [record for result in results for record in flat_rows(result)])
    save_figure(plot_comparisons(results), folder / "results.png")
    save_figure(plot_cross_play(results), folder / "cross-play.png")
