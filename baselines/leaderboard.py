"""The leaderboard: the built-in controllers' scores on each task, and their attacked and proved gains.

It resumes from its folder, so remove that after a change to a controller's code.
"""

import math
from pathlib import Path
from typing import Annotated

import typer
from common import ROOT, Publish, markdown_table, report

from dmac_gym import analysis, benchmark
from dmac_gym.evaluation.parallel import open_executor

NAMES = ["zero", "minimax", "damped", "lqr", "learned", "learned-graph", "mpc", "mpc-pooled", "mpc-oracle"]


def main(
    controller: Annotated[list[str] | None, typer.Option(help="Only these controllers.")] = None,
    jobs: int = 1,
    out: Path = ROOT / "runs" / "leaderboard",
    publish: Publish = False,
) -> None:
    with open_executor(jobs) as executor:
        result = benchmark(controller or NAMES, attack=True, out=out, executor=executor)
    bounds = analysis.bounds(result.network, certify=True)
    proved = {"zero": bounds.zero_control_bound, "minimax": bounds.minimax_upper_bound}
    lines = []
    for row in (row for row in result.rows if row.yours):
        if row.errors or row.worst_case is None:
            raise RuntimeError(f"{row.name} failed: {row.errors}")
        bound = bounds.robust_upper_bound if row.name.endswith("-pooled") else proved.get(row.name)
        lines.append(
            [
                f"`{row.name}`" + " \\*" * row.told_truth,
                f"**{row.score:.3f}**",
                *(f"{score:.3f}" for score in row.scores.values()),
                "diverges" if math.isinf(row.worst_case) else f"{row.worst_case:.2f}" + "+" * row.growing,
                "none" if bound is None else f"{bound / bounds.lower_bound:.2f}",
            ]
        )
    tasks = [f"`{task.removesuffix('-v1')}`" for task in result.tasks]
    table = markdown_table(["controller", "score", *tasks, "attacked gain", "proved gain"], lines)
    report(table, "docs/results.md", "leaderboard", publish)
    brief = [[name, score, attacked] for name, score, *_, attacked, _proved in lines]
    table = markdown_table(["controller", "score", "attacked gain"], brief)
    report(table, "README.md", "leaderboard", publish)


if __name__ == "__main__":
    typer.run(main)
