"""The plots of a comparison."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmac_gym.drawing.plots import colour, panels, plain, tail
from dmac_gym.evaluation.comparison.results import Comparison
from dmac_gym.evaluation.comparison.rows import Interval
from dmac_gym.evaluation.comparison.text import cross_play_fields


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
            title = f"{tail(result.name)}: {tail(disturbance)}"
            _bars(next(free), bars, title, "cost per node and step (95% interval)")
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
        opponents, fields = cross_play_fields(table)
        ratios = np.array([[line.get(name, np.nan) for name in opponents] for line in table.values()])
        image = panel.imshow(ratios.clip(max=2), cmap="RdBu_r", vmin=0.8, vmax=1.2, aspect="auto")
        for (row, column), ratio in np.ndenumerate(ratios):
            ink = "white" if abs(ratio - 1) > 0.12 else "black"
            panel.text(column, row, fields[row][column], color=ink, ha="center", va="center")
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
