"""The tables and the learning curves of docs/tasks-v0.md, from finished runs."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from common import markdown_table, water_network
from matplotlib.figure import Figure
from v0_runs import V0_TASKS, costs, drawn_leaks, gains

import dmac_gym
from dmac_gym.tasks.table import MIXED

Record = dict[str, Any]

CONTROLLERS = ["zero", "robust", "lqr", "learned-noise", "learned", "hindsight"]
FLAWS: list[dict[str, Any]] = [
    {"sensor_noise": 1},
    {"delay": 3},
    {"delay": 6},
    {"flow_limit": 0.3},
    {"drift": 0.05},
]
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
    return score(task, network, gains(name, network) if task == "Attack" else costs(name, task, network))


def curve(record: Record) -> Any:
    """Steps and scores."""
    points = record["curve"]
    return np.array(
        [(at["steps"], score(record["task"], record["network"], at["scores"])) for at in points]
    ).T


def after(record: Record, times: int) -> float:
    steps, scores = curve(record)
    return float(scores[np.argmax(steps >= times * record["steps"])])


def grouped(records: list[Record]) -> dict[tuple[str, str, str], list[Record]]:
    groups: dict[tuple[str, str, str], list[Record]] = {}
    for record in sorted(
        records, key=lambda each: (each["network"] != "tree:7", list(V0_TASKS).index(each["task"]))
    ):
        groups.setdefault((record["task"], record["network"], record["learner"]), []).append(record)
    return groups


def learners_table(records: list[Record]) -> str:
    rows = []
    for (task, network, learner), seeds in grouped(records).items():
        last = [after(record, 1) for record in seeds]
        twice = " / ".join(f"{after(record, 2):.3f}" for record in seeds if record["times"] > 1)
        each = " / ".join(f"{value:.3f}" for value in last) if len(last) > 1 else "one seed"
        zero = "" if task == "Attack" else f"{baseline('zero', task, network):.3f}"
        steps = f"{learner}, {seeds[0]['steps']:,}"
        rows.append([f"`{task}`", f"`{network}`", steps, f"**{np.median(last):.3f}**", each, twice, zero])
    headers = [
        "task",
        "network",
        "learner, steps",
        "median",
        "by seed",
        "first seed, twice the steps",
        "`zero`",
    ]
    return markdown_table(headers, rows)


def baselines_table() -> str:
    rows = [
        [f"`{task}`", *(f"{baseline(name, task, 'tree:7'):.3f}" for name in CONTROLLERS)]
        for task in V0_TASKS
        if task != "Attack"
    ]
    table = markdown_table(["task", *(f"`{name}`" for name in CONTROLLERS)], rows)
    shipped = baseline("learned-adversary", "Attack", "tree:7")
    return f"{table}\n\nOn `Attack`, `learned-adversary` scores {shipped:.3f}."


def flaws_table() -> str:
    network, names = dmac_gym.load_network(water_network("Net3")), ["zero", "minimax", "robust", "learned"]
    flawless = dmac_gym.compare(network, "minimax", MIXED, progress=False)

    def ratios_text(result: Any, name: str) -> str:
        ratios = [result.row(name, row.disturbance).mean_cost / row.mean_cost for row in flawless.rows]
        return " / ".join(f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}" for ratio in ratios)

    rows = []
    for flaw in [{}, *FLAWS]:
        result = dmac_gym.compare(network, names, MIXED, progress=False, **flaw)
        label = "".join(f"`{name}={value}`" for name, value in flaw.items()) or "none"
        rows.append([label, *(ratios_text(result, name) for name in names)])
    return markdown_table(["flaw", *(f"`{name}`" for name in names)], rows)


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
