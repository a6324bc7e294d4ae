"""The built-in controllers under each task and shift of the benchmark, with their worst scores and gains.

It resumes from its folder, so remove that after a change to a controller's code.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from common import RESULTS, ROOT, Publish, markdown_table, report

from dmac_gym import analysis, benchmark
from dmac_gym.drawing.plots import panels, save_figure
from dmac_gym.evaluation.benchmark.report import plot_worst_scores
from dmac_gym.evaluation.benchmark.rivals import RIVALS
from dmac_gym.evaluation.benchmark.suite import FLAWLESS, SHIFTS
from dmac_gym.evaluation.benchmark.text import reach_text
from dmac_gym.evaluation.parallel import open_executor

NAMES = [
    "zero",
    "minimax",
    "damped",
    "lqr",
    "robust-lqr",
    "learned",
    "learned-graph",
    "learned-robust",
    "mpc",
    "mpc-pooled",
    "mpc-oracle",
]


def main(
    controller: Annotated[list[str] | None, typer.Option(help="Only these controllers.")] = None,
    jobs: int = 1,
    out: Path = ROOT / "runs" / "leaderboard",
    publish: Publish = False,
) -> None:
    names = controller or NAMES
    played = [name for name in names if name not in RIVALS]  # the rivals' figures come from their file
    with open_executor(jobs) as executor:
        result = benchmark(played or None, attack=True, shift=True, out=out, executor=executor)
    bounds = analysis.bounds(result.network, certify=True)
    proved = {"zero": bounds.zero_control_bound, "minimax": bounds.minimax_upper_bound}
    rows, lines = [replace(row, yours=False) for row in result.rows if row.name in names], []
    for row in rows:
        if row.errors or row.worst_case is None:
            raise RuntimeError(f"{row.name} failed: {row.errors}")
        bound = bounds.robust_upper_bound if row.name.endswith("-pooled") else proved.get(row.name)
        lines.append(
            [
                f"`{row.name}`" + " \\*" * row.told_truth,
                f"**{row.score:.3f}**",
                *(f"{score:.3f}" for score in row.scores.values()),
                reach_text(row),
                f"{row.worst_score:.3f}",
                "diverges" if math.isinf(row.worst_case) else f"{row.worst_case:.2f}" + "+" * row.growing,
                f"{row.energy:.3g}",
                "none" if bound is None else f"{bound / bounds.lower_bound:.2f}",
            ]
        )
    tasks = [f"`{task.removesuffix('-v1')}`" for task in result.tasks]
    table = markdown_table(
        ["controller", "score", *tasks, "reach", "worst score", "attacked gain", "at energy", "proved gain"],
        lines,
    )
    report(table, "docs/results.md", "leaderboard", publish)
    shifted = [
        [line[0], *(f"{score:.3f}" for score in (row.scores[FLAWLESS], *(row.shifted or {}).values()))]
        for line, row in zip(lines, rows, strict=True)
    ]
    table = markdown_table(["controller", "no shift", *(f"`{shift}`" for shift in SHIFTS)], shifted)
    report(table, "docs/results.md", "shifts", publish)
    brief = [[*line[:2], *line[-5:-2]] for line in lines]
    table = markdown_table(["controller", "score", "reach", "worst score", "attacked gain"], brief)
    report(table, "README.md", "leaderboard", publish)
    figure, (panel,) = panels(1, 1, 6.5, 4.2)
    plot_worst_scores(panel, rows, result.network)
    save_figure(figure, (RESULTS if publish else out) / "leaderboard.png")


if __name__ == "__main__":
    typer.run(main)
