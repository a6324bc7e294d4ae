"""The built-in controllers under each task and shift of the benchmark, with their worst scores and gains.

It resumes from its folder, so remove that after a change to a controller's code.
"""

import math
from pathlib import Path
from typing import Annotated

import typer
from common import RESULTS, ROOT, Publish, markdown_table, report
from guard_costs import promise_curve

from dmac_gym import analysis, benchmark
from dmac_gym._support.storage import make_folder
from dmac_gym.drawing.plots import panels, save_figure
from dmac_gym.evaluation.benchmark.report import plot_worst_scores
from dmac_gym.evaluation.benchmark.results import Benchmark
from dmac_gym.evaluation.benchmark.rivals import RIVALS
from dmac_gym.evaluation.benchmark.standings import Standing
from dmac_gym.evaluation.benchmark.suite import FLAWLESS, SHIFTS
from dmac_gym.evaluation.benchmark.text import proved_text, reach_text
from dmac_gym.evaluation.parallel import open_executor

NAMES = [name for name in (*RIVALS, "mpc-pooled") if name != "learned-noise"]
IN_README = ("mpc", "learned-robust", "mpc-guarded", "damped", "cautious", "zero", "hinf", "minimax")
IN_PICTURE = (*IN_README, "learned-graph", "robust-lqr")


def name_of(row: Standing) -> str:
    return f"`{row.name}`" + " \\*" * row.told_truth


def tasks_of(result: Benchmark) -> list[str]:
    return [f"`{task.removesuffix('-v1')}`" for task in result.tasks]


def scores_table(result: Benchmark, rows: list[Standing]) -> str:
    lines = [
        [
            name_of(row),
            f"**{row.score:.3f}**",
            *(f"{each:.3f}" for each in row.scores.values()),
            reach_text(row),
        ]
        for row in rows
    ]
    return markdown_table(["controller", "score", *tasks_of(result), "reach"], lines)


def worst_table(result: Benchmark, rows: list[Standing]) -> str:
    def field(row: Standing, task: str) -> str:
        found, proved = (row.worst_scores or {})[task], (row.proved_scores or {}).get(task)
        return f"{found:.3f}" + (f" (**{proved_text(proved)}**)" if proved else "")

    bounds = [analysis.score_bounds(result.network, task=task) for task in result.tasks]
    lines = [["the ceiling", *(f"{math.ceil(1000 * high) / 1000:.3f}" for _, high in bounds)]]
    lines += [[name_of(row), *(field(row, task) for task in result.tasks)] for row in rows]
    return markdown_table(["found (**proved**)", *tasks_of(result)], lines)


def gains_table(result: Benchmark, rows: list[Standing]) -> str:
    bounds, lines = analysis.bounds(result.network, certify=True), []
    proved = {"zero": bounds.zero_control_bound, "minimax": bounds.minimax_upper_bound}
    for row in sorted(rows, key=lambda row: row.worst_case or 0):
        bound = bounds.robust_upper_bound if row.name.endswith("-pooled") else proved.get(row.name)
        found = "diverges" if row.worst_case == math.inf else f"{row.worst_case:.2f}" + "+" * row.growing
        most = "none" if bound is None else f"{bound / bounds.lower_bound:.2f}"
        lines.append([name_of(row), found, f"{row.energy:.3g}", most])
    return markdown_table(["controller", "gain found", "at energy", "gain proved"], lines)


def shifts_table(rows: list[Standing]) -> str:
    lines = [
        [name_of(row), *(f"{each:.3f}" for each in (row.scores[FLAWLESS], *(row.shifted or {}).values()))]
        for row in rows
    ]
    return markdown_table(["controller", "no shift", *(f"`{shift}`" for shift in SHIFTS)], lines)


def brief_table(rows: list[Standing]) -> str:
    lines = []
    for row in rows:
        proved = (row.proved_scores or {}).get(FLAWLESS)
        worst = f"{row.worst_score:.3f}", proved_text(proved) if proved else "none"
        lines.append([f"`{row.name}`", f"{row.score:.3f}", *worst, reach_text(row)])
    return markdown_table(["controller", "score", "worst score found", "worst score proved", "reach"], lines)


def main(
    controller: Annotated[list[str] | None, typer.Option(help="Only these controllers.")] = None,
    jobs: int = 1,
    out: Path = ROOT / "runs" / "leaderboard",
    publish: Publish = False,
) -> None:
    names = controller or NAMES
    played = [name for name in names if name not in RIVALS]  # the rivals' figures come from their file
    with open_executor(jobs) as executor:
        result = benchmark(attack="all", shift=True)
        others = benchmark(played, attack=True, shift=True, out=out, executor=executor).rows if played else []
    rivals = [row for row in result.rows if row.name in names]
    rows = sorted([*rivals, *(row for row in others if row.yours)], key=lambda row: -row.score)
    if failed := {row.name: row.errors for row in rows if row.errors}:
        raise RuntimeError(failed)
    report(scores_table(result, rows), "docs/results.md", "leaderboard", publish)
    report(worst_table(result, rivals), "docs/results.md", "worst-scores", publish)
    report(gains_table(result, rows), "docs/results.md", "gains", publish)
    report(shifts_table(rows), "docs/results.md", "shifts", publish)
    report(brief_table([row for row in rivals if row.name in IN_README]), "README.md", "leaderboard", publish)
    figure, (panel,) = panels(1, 1, 6.5, 4.2)
    curve = [(sum(scores) / len(scores), promise) for promise, scores in promise_curve().values()]
    panel.plot(*zip(*curve, strict=True), color="#D55E00", label="mpc behind the guard, at each promise")
    plot_worst_scores(panel, [row for row in rivals if row.name in IN_PICTURE], result.network)
    save_figure(figure, (RESULTS if publish else make_folder(out)) / "leaderboard.png")


if __name__ == "__main__":
    typer.run(main)
