"""The learning curves of the -v0 tasks, from finished runs."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from v0_runs import V0_TASKS, costs, drawn_leaks

import dmac_gym

Record = dict[str, Any]

COLOURS = {"PPO": "#0072b2", "edge PPO": "#0072b2", "SAC": "#d55e00"}
LINES = {"zero": ("#777777", ":"), "minimax": ("#000000", "--"), "hindsight": ("#009e73", "-.")}


@cache
def attacked_gains(network: str) -> Any:
    return np.array([dmac_gym.analysis.attack(network, "minimax", a=a).gain for a in drawn_leaks(network)])


def score(task: str, network: str, figures: Sequence[float | None]) -> float:
    """The mean of the ratios: to minimax's costs, or for an adversary, to the attack's gains."""
    ratios = np.array([np.inf if figure is None else figure for figure in figures])
    return float(np.mean(ratios / attacked_gains(network) if task == "Attack" else ratios))


@cache
def baseline(name: str, task: str, network: str) -> float:
    return score(task, network, costs(name, task, network))


def curve(record: Record) -> Any:
    """Steps and scores."""
    points = record["curve"]
    return np.array(
        [(at["steps"], score(record["task"], record["network"], at["scores"])) for at in points]
    ).T


def draw_curves(records: list[Record], path: Path) -> None:
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    places = [*((task, "tree:7") for task in V0_TASKS), ("Noise", "tree:31")]
    legend = {}
    for axes, (task, network) in zip(figure.subplots(2, 4).flat, places, strict=True):
        for record in (each for each in records if (each["task"], each["network"]) == (task, network)):
            steps, scores = curve(record)
            (line,) = axes.plot(steps[1:], scores[1:], color=COLOURS[record["learner"]], linewidth=1.2)
            legend[f"{record['learner'].removeprefix('edge ')}, a line per seed"] = line
        for name, (colour, style) in LINES.items() if task != "Attack" else ():
            legend[name] = axes.axhline(
                baseline(name, task, network), color=colour, linestyle=style, linewidth=1
            )
        axes.set(
            xscale="log",
            xlabel="steps",
            title=task if network == "tree:7" else f"{task}, per edge on {network}",
        )
        axes.set_ylabel("gain ÷ the attack's" if task == "Attack" else "cost ÷ minimax's")
        if task == "Attack":
            axes.set(title="Attack (higher is better)", ylim=(None, 1))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend), frameon=False)
    figure.savefig(path, dpi=110)
