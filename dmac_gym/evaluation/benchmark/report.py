"""Writes a result to a folder: benchmark.json, benchmark.csv and benchmark.png."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dmac_gym._support.storage import write_text
from dmac_gym.evaluation.benchmark.results import FORMAT, Benchmark
from dmac_gym.evaluation.benchmark.suite import VERSION
from dmac_gym.evaluation.plots import panels, plain, save_figure, tail
from dmac_gym.evaluation.tables import write_csv

YOURS, RIVAL, YARDSTICK = "#D55E00", "#0072B2", "#BBBBBB"


def write_report(result: Benchmark, folder: Path) -> None:
    write_text(folder / "benchmark.json", result.to_json() + "\n")
    write_csv(folder / "benchmark.csv", list(_records(result)))
    save_figure(_plot(result), folder / "benchmark.png")


def _records(result: Benchmark) -> Iterator[dict[str, Any]]:
    """A line for each controller, seed and task. A column never moves, so new ones go last."""
    for row in result.rows:
        seeds: Sequence[int | None] = (None,) if row.seeds is None else row.seeds
        for seed, scores in zip(seeds, row.matrix.tolist(), strict=True):
            for task, score in zip(result.tasks, scores, strict=True):
                yield {
                    "controller": row.name,
                    "task": task,
                    "seed": seed,
                    "score": None if math.isnan(score) else score,
                    "yours": row.yours,
                    "told_truth": row.told_truth,
                    "network": result.network_name,
                    "standard": result.standard,
                    "benchmark_version": VERSION,
                    "format": FORMAT,
                }


def _plot(result: Benchmark) -> Figure:
    """A bar for each controller's score, and beside it a cell for each task."""
    rows, places = result.rows, range(len(result.rows))
    figure, (bars, cells) = panels(1, 2, 5.2, 1.5 + 0.32 * len(rows))
    for place, row in enumerate(rows):
        failed, colour = math.isnan(row.score), YOURS if row.yours else YARDSTICK if row.told_truth else RIVAL
        bars.barh(place, row.score, color=colour)
        bars.plot(row.interval, [place] * 2, color="black")
        label = "failed" if failed else f"{row.score:.3f}"
        bars.text(0.01 + (0 if failed else row.interval[1]), place, label, va="center")
        for column, score in enumerate(row.scores.values()):
            label, ink = (
                "failed" if math.isnan(score) else f"{score:.2f}",
                "white" if score > 0.7 else "black",
            )
            cells.text(column, place, label, ha="center", va="center", color=ink)
    bars.set_yticks(places, [plain(tail(row.name)) + " *" * row.told_truth for row in rows])
    key = "score and its 95% interval; 1 is the optimum in hindsight\n* was told the truth"
    bars.set(xlabel=key, xlim=(0, 1.08), ylim=(len(rows) - 0.5, -0.5))
    cells.imshow([list(row.scores.values()) for row in rows], cmap="Blues", vmin=0.2, vmax=1, aspect="auto")
    cells.set_xticks(range(len(result.tasks)), result.tasks)
    cells.set(yticks=[], xlabel="score on each task")
    figure.suptitle(plain(result.title))
    return figure
