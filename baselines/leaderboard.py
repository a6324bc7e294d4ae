"""Every controller against every disturbance and the attack, on four networks.

It takes about 8 minutes on two cores. An interrupted run picks up from the cells in `--out`.
"""

import shutil
from pathlib import Path

import numpy as np
import typer
from common import RESULTS, Publish, markdown_table, report, water_network
from matplotlib.figure import Figure

import dmac_gym
from dmac_gym.evaluation import Comparison
from dmac_gym.evaluation.plots import colour, panels, save_figure
from dmac_gym.evaluation.sweep import open_executor
from dmac_gym.evaluation.tables import network_text, number

AVERAGED = ["noise", "step", "sine"]
DISTURBANCES = [*AVERAGED, "worst", "decoy", "flip", "learned-adversary"]
HEADLINE = "Net3"
MARKERS = {"zero": "X", "hinf": "s", "minimax": "o", "robust": "v", "lqr": "D", "learned-noise": "^"}


def table(result: Comparison, disturbances: list[str]) -> str:
    rows = [
        [
            f"`{found.controller}`",
            *(number(result.row(found.controller, name).relative_cost, ".2f") for name in disturbances),
            number(found.ratio, ".2f"),
        ]
        for found in result.attacks
    ]
    return markdown_table(["controller", *disturbances, "attacked gain ÷ lower bound"], rows)


def plot(results: list[Comparison]) -> Figure:
    figure, axes = panels(2, 2, 4.6, 3.3)
    for panel, result in zip(axes, results, strict=True):
        panel.axhline(1, color="black", linestyle=":", linewidth=1)
        for found in result.attacks:
            name = found.controller
            costs = np.array([result.row(name, push).relative_cost for push in AVERAGED], float)
            marker = MARKERS.get(name, "P")
            panel.plot(
                costs.mean(), found.ratio or np.nan, marker, color=colour(name), ms=9, mec="white", label=name
            )
        panel.set_title(result.name)
        panel.margins(0.08)
    figure.supxlabel("average cost ÷ minimax's (noise, step and sine)", fontsize="medium")
    figure.supylabel("attacked gain ÷ lower bound", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def main(out: Path = Path("runs/leaderboard"), jobs: int = 2, publish: Publish = False) -> None:
    networks: dict[str, str | Path] = {
        "tree:31": "tree:31",
        "grid:10x10": "grid:10x10",
        "Net3": water_network("Net3"),
        "tree:10000": "tree:10000",
    }
    with open_executor(jobs, None) as executor:
        results = dmac_gym.compare(networks, None, DISTURBANCES, attack=True, executor=executor, out=out)
    save_figure(plot(results), out / "leaderboard.png")
    parts = [
        f"{network_text(f'**{result.name}**', result.network)}, lower bound {result.bounds.lower_bound:.2f}"
        f"\n\n{table(result, DISTURBANCES)}"
        for result in results
    ]
    report("\n\n".join(parts), "docs/results.md", "leaderboard", publish)
    if publish:
        report(table(results[list(networks).index(HEADLINE)], AVERAGED), "README.md", "headline", publish)
        shutil.copy(out / "leaderboard.png", RESULTS)
        shutil.copy(out / "results.csv", RESULTS / "leaderboard.csv")


if __name__ == "__main__":
    typer.run(main)
