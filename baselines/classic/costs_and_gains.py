"""Every controller's costs, its attacked worst case and its proved one, on four networks.

It takes about half an hour on one core. An interrupted run picks up from what is in `--out`.
"""

import csv
import io
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import typer
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from worst_cases import Worst, worst_case

import dmac_gym
from dmac_gym._support.storage import make_folder, write_text
from dmac_gym.drawing.plots import colour, panels, save_figure
from dmac_gym.evaluation import Comparison
from dmac_gym.evaluation.comparison.results import flat_rows

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common import CLASSIC_RESULTS, Publish, water_network

ORDINARY = ["noise", "step", "sine"]
DISTURBANCES = [*ORDINARY, "worst", "decoy", "flip", "learned-adversary"]
NAMES = ["minimax", "robust", "learned-shielded", "learned", "learned-noise", "zero-shielded", "zero"]
YARDSTICKS = ["hinf", "lqr", "hindsight"]
CONTROLLERS: dict[str, Any] = {name: name for name in NAMES + YARDSTICKS}
CONTROLLERS["zero-shielded"] = dmac_gym.shielded("zero")
LARGE = "tree:10000"
NETWORKS = {"Net3": water_network("Net3"), "tree:31": "tree:31", "grid:10x10": "grid:10x10", LARGE: LARGE}

ByNetwork = list[tuple[Comparison, dict[str, Worst]]]


def controllers_of(result: Comparison) -> list[str]:
    return list(dict.fromkeys(row.controller for row in result.rows))


def plot(results: ByNetwork) -> Figure:
    """Bars that start from 1, with a row for each controller, so that none can hide another."""
    figure, axes = panels(len(results), 5, 2.4, 2.8)
    figure.set_layout_engine("constrained", hspace=0.06)
    for first, (result, worst) in zip(range(0, len(axes), 5), results, strict=True):
        names, row = controllers_of(result), axes[first : first + 5]
        for panel, push in zip(row, ORDINARY, strict=False):
            costs = {name: result.row(name, push).relative_cost for name in names}
            bars(panel, f"cost under {push}", names, costs, (0.44, 1.3))
        bars(
            row[3], "gain: at least (attacked)", names, {n: w.attacked for n, w in worst.items()}, (0.97, 1.9)
        )
        bars(row[4], "gain: at most (proved)", names, {n: w.proved for n, w in worst.items()}, (0.97, 1.9))
        row[0].set_yticks(range(len(names)), [f"{name} *" if name in YARDSTICKS else name for name in names])
        row[0].set_ylabel(result.name, fontsize="large", fontweight="bold")
    figure.suptitle("Lower is better. Costs are divided by minimax's, and gains by the lower bound.")
    notes = "* Is told the true leaks; hindsight knows the future too.    ▶ The bar runs off the scale."
    figure.supxlabel(notes, fontsize="medium")
    return figure


def bars(
    panel: Axes, title: str, names: list[str], values: dict[str, float | None], limits: tuple[float, float]
) -> None:
    for name, value in values.items():
        place, at = names.index(name), min(value or 1, limits[1])
        panel.barh(place, at - 1, left=1, height=0.7, color=colour(name))
        text = "nothing proved" if value is None else f"{'▶ ' if value > at else ''}{value:.2f}"
        side = -1 if at < 0.995 and limits[0] < 0.9 else 1
        shade = "grey" if value is None else "black"
        offset: dict[str, Any] = {"xytext": (3 * side, 0), "textcoords": "offset points", "va": "center"}
        anchor = max(at, 1) if side > 0 else at
        panel.annotate(text, (anchor, place), ha="left" if side > 0 else "right", color=shade, **offset)
    panel.axvline(1, color="black", linewidth=0.8)
    panel.hlines(np.arange(len(names) - 1) + 0.5, 0, 3, color="#eeeeee", linewidth=0.6, zorder=0)
    panel.spines["left"].set_visible(False)
    panel.set(xlim=(limits[0], limits[1] + 0.36), ylim=(len(names) - 0.4, -0.6), yticks=[])
    panel.set_xticks([0.7, 1, 1.3] if limits[0] < 0.7 else [1, 1.4, 1.8])
    panel.tick_params(left=False)  # beside a figure, a tick would read as a minus sign
    panel.set_title(title, fontsize="medium")


def write_csv(path: Path, records: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    write_text(path, text.getvalue())


def main(out: Path = Path("runs/costs-and-gains"), publish: Publish = False) -> None:
    results: ByNetwork = []
    for label, source in NETWORKS.items():
        network, folder = dmac_gym.load_network(source), make_folder(out / label.replace(":", "-"))
        played = {name: each for name, each in CONTROLLERS.items() if (label, name) != (LARGE, "lqr")}
        episodes = 8 if label == LARGE else 32
        (result,) = dmac_gym.compare({label: network}, played, DISTURBANCES, episodes=episodes, out=folder)
        played.pop("hindsight")
        results.append((result, {name: worst_case(network, name, played[name], folder) for name in played}))

    files = [out / name for name in ("costs-and-gains.png", "costs.csv", "gains.csv")]
    save_figure(plot(results), files[0])
    write_csv(files[1], [record for result, _ in results for record in flat_rows(result)])
    gains = [
        {"network": result.name, "controller": name, **asdict(found)}
        for result, worst in results
        for name, found in worst.items()
    ]
    write_csv(files[2], gains)
    print("wrote", *files)
    if publish:
        for file in files:
            shutil.copy(file, CLASSIC_RESULTS)


if __name__ == "__main__":
    typer.run(main)
