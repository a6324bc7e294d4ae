"""The look that all plots share, and the plots of a comparison. None needs a display."""

import re
import zlib
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmac_gym._support.storage import PathLike, atomic_file
from dmac_gym.evaluation.comparison.results import Comparison
from dmac_gym.evaluation.comparison.rows import Interval
from dmac_gym.evaluation.comparison.text import cross_play_cells

# Okabe and Ito's palette for the named controllers, and Paul Tol's muted one for all others.
COLOURS = {
    "zero": "#999999",
    "zero-shielded": "#555555",
    "hinf": "#0072B2",
    "minimax": "#D55E00",
    "robust": "#56B4E9",
    "lqr": "#E69F00",
    "damped": "#F0A070",
    "mpc": "#5D3A9B",
    "mpc-oracle": "#B2ABD2",
    "learned-graph": "#44BB99",
    "learned-noise": "#CC79A7",
    "learned": "#009E73",
    "learned-shielded": "#005A41",
    "hindsight": "#000000",
}
OTHER_COLOURS = ("#332288", "#882255", "#999933", "#117733", "#AA4499", "#44AA99")


def colour(controller: str) -> str:
    return COLOURS.get(controller) or OTHER_COLOURS[zlib.crc32(controller.encode()) % len(OTHER_COLOURS)]


def plain(text: str) -> str:
    """Keep a `$` from starting a formula."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int, width: float = 4.6, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=120)


def plot_comparisons(results: Sequence[Comparison]) -> Figure:
    """A row of panels per network: one per disturbance, and one for the attack."""
    columns = len({row.disturbance for row in results[0].rows}) + any(result.attacks for result in results)
    most = max(len({row.controller for row in result.rows}) for result in results)
    figure, axes = panels(len(results), columns, 3.8, 1.2 + 0.3 * most)
    for index, result in enumerate(results):
        free = iter(axes[index * columns : (index + 1) * columns])
        for disturbance, rows in groupby(result.rows, lambda row: row.disturbance):
            bars = [
                (row.controller, row.mean_cost, row.mean_cost_interval)
                for row in rows
                if row.diverged or row.mean_cost is not None
            ]
            _bars(
                next(free),
                bars,
                f"{tail(result.name)}: {tail(disturbance)}",
                "cost per node and step (95% interval)",
            )
        for panel in free:
            bars = [(found.controller, found.ratio, None) for found in result.attacks]
            _bars(panel, bars, f"{tail(result.name)}: attack", "attacked gain ÷ lower bound")
            panel.axvline(1, color="black", linestyle=":", linewidth=1)
    return figure


def plot_cross_play(results: Sequence[Comparison]) -> Figure:
    """A grid per network. The colours' scale is fixed, so that pictures can be set side by side."""
    tables = [result.cross_play() for result in results]
    widest = max((len(line) for table in tables for line in table.values()), default=0)
    figure, axes = panels(len(results), 1, 3.6 + 0.8 * widest, 1.9 + 0.4 * max(map(len, tables)))
    for panel, result, table in zip(axes, results, tables, strict=True):
        panel.set_title(plain(f"{tail(result.name)}: largest gain ÷ lower bound"))
        if not table:  # no disturbance had any energy
            continue
        opponents, cells = cross_play_cells(table)
        ratios = np.array([[line.get(name, np.nan) for name in opponents] for line in table.values()])
        image = panel.imshow(ratios.clip(max=2), cmap="RdBu_r", vmin=0.8, vmax=1.2, aspect="auto")
        for (row, column), ratio in np.ndenumerate(ratios):
            ink = "white" if abs(ratio - 1) > 0.12 else "black"
            panel.text(column, row, cells[row][column], color=ink, ha="center", va="center")
        names = [plain(tail(name)) for name in opponents]
        panel.set_xticks(range(len(names)), names, rotation=30, ha="right", rotation_mode="anchor")
        panel.set_yticks(range(len(table)), [plain(tail(name)) for name in table])
        figure.colorbar(image, extend="both", ticks=[0.8, 0.9, 1, 1.1, 1.2])
    return figure


def _bars(
    panel: Axes, bars: Sequence[tuple[str, float | None, Interval | None]], title: str, unit: str
) -> None:
    for place, (name, value, interval) in enumerate(bars):
        if value is None:
            panel.text(0, place, " diverged", va="center")
        else:
            panel.barh(place, value, color=colour(name), xerr=interval and (interval[1] - interval[0]) / 2)
    panel.set_yticks(range(len(bars)), [plain(tail(name)) for name, _, _ in bars])
    panel.set(title=plain(title), xlabel=unit, ylim=(len(bars) - 0.4, -0.6))
    sizes = [value for _, value, _ in bars if value]
    if sizes and max(sizes) > 1000 * min(sizes):  # or an unstable controller would hide the rest
        panel.set_xscale("log")
        panel.set_xlim(left=min(sizes) / 100)
    else:
        panel.set_xlim(left=0)


def tail(name: str, length: int = 18) -> str:
    """The end of a long name, from a folder's boundary if it has one."""
    return name if len(name) <= length else "…" + re.sub(r"^[^/\\]*(?=[/\\])", "", name[-length:])
