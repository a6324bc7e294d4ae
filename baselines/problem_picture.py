"""Draws the picture of docs/problem.md: the plant, and one controller's gain under two disturbances."""

from pathlib import Path
from typing import Any

import numpy as np
import typer
from common import ROOT
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import dmac_gym

WATER, WALL, PUSH, LEAK = "#9ecae1", "#4a5666", "#d55e00", "#0072b2"
COLOURS = {"zero": "#999999", "minimax": "#0072b2"}


def arrow(axes: Any, start: tuple[float, float], end: tuple[float, float], colour: str) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "linewidth": 2})


def draw_tanks(axes: Any) -> None:
    for left, level, node, kept in ((0, 1.5, "₁", "0.6 or 0.9"), (4, 0.7, "₂", "0.3 or 0.5")):
        axes.add_patch(Rectangle((left, 0), 2, level, color=WATER))
        axes.plot([left, left, left + 2, left + 2], [2, 0, 0, 2], color=WALL, linewidth=2)
        axes.text(left + 1, level / 2, f"level x{node}", ha="center", va="center")
        arrow(axes, (left + 1, 2.6), (left + 1, 1.8), PUSH)
        axes.text(left + 1, 2.7, f"disturbance w{node}", ha="center", color=PUSH)
        arrow(axes, (left + 1, 0), (left + 1, -0.7), LEAK)
        axes.text(
            left + 1, -0.75, f"leak: it keeps the share\na{node} = {kept}", ha="center", va="top", color=LEAK
        )
    axes.add_patch(Rectangle((2, 0.15), 2, 0.35, facecolor=WATER, edgecolor=WALL))
    arrow(axes, (2.4, 0.325), (3.6, 0.325), "black")
    axes.text(3, 0.65, "flow u,\nwhich you set", ha="center")
    axes.set(xlim=(-0.6, 6.6), ylim=(-1.6, 3.1), aspect="equal", title="Two tanks and a pipe")
    axes.axis("off")


def draw_gains(axes: Any) -> None:
    network = dmac_gym.Network([[0, 1]], [[0.6, 0.9], [0.3, 0.5]])
    result = dmac_gym.compare(network, list(COLOURS), ["noise", "worst"], horizon=1000, progress=False)
    for offset, (name, colour) in zip((-0.2, 0.2), COLOURS.items(), strict=True):
        gains = [result.row(name, push).gain for push in ("noise", "worst")]
        label = "no flow" if name == "zero" else "the paper's controller"
        axes.bar_label(
            axes.bar(np.arange(2) + offset, gains, 0.38, color=colour, label=label), fmt="%.1f", padding=5
        )
    axes.axhline(
        result.bounds.lower_bound,
        color="black",
        linestyle="--",
        linewidth=1,
        label="the best possible worst case",
    )
    axes.set(
        ylabel="√(cost ÷ the disturbance's energy)",
        title="What a disturbance costs on these two tanks",
        ylim=(0, 12),
    )
    axes.set_xticks([0, 1], ["random noise", "the worst push"])
    axes.legend(frameon=False, loc="upper left")
    axes.spines[["top", "right"]].set_visible(False)


def main(out: Path = ROOT / "docs" / "problem.png") -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    tanks, gains = figure.subplots(1, 2, width_ratios=(5, 4))
    draw_tanks(tanks)
    draw_gains(gains)
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    typer.run(main)
