"""What model-free learners score, and their worst scores. It also writes the recipes' learning curves.

It takes about three hours on one core. It resumes from its folder, so remove a changed learner's files.
"""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import typer
from common import CURVES, ROOT, Publish, markdown_table, report
from learner_runs import REWARDS, Run, finished

from dmac_gym import benchmark
from dmac_gym.evaluation.benchmark.suite import FLAWLESS
from dmac_gym.evaluation.benchmark.text import proved_text
from dmac_gym.evaluation.parallel import open_executor
from dmac_gym.evaluation.tables import write_csv
from dmac_gym.tasks.table import BENCHMARK_TASKS

Figures: TypeAlias = Callable[[Iterable[Run]], dict[Run, dict[str, Any]]]

HELD_OUT = ("ring:6", "grid:2x4")  # no choice in the tasks was made on these
GENERAL = {
    "`training/evolution.py`": ("evolution", BENCHMARK_TASKS),
    "default PPO, 200,000 steps": ("ppo", BENCHMARK_TASKS),
    "default SAC, 30,000 steps": ("sac", ("Mixed-v1", "Sensor-v1", "Delay-v1", "Flawed-v1")),
    "default RecurrentPPO, 50,000 steps": ("recurrent ppo", ("Mixed-v1", "Flawed-v1")),
}
PER_EDGE = {"`training/edge_ppo.py`": "edge ppo", "plain PPO": "plain edge ppo"}
ATTACKED = {
    "`training/evolution.py`": "evolution",
    "`training/edge_ppo.py`": "edge ppo, ends",
    "plain PPO, with an agent per edge": "plain edge ppo, ends",
    **{name: key for name, (key, _) in GENERAL.items()},
}
REPLAY = {
    "`training/robust_evolution.py`": "robust evolution",
    "that, without the replay": "robust evolution, no replay",
    "`learn_robust` of `training/edge_ppo.py`": "robust edge ppo",
    "that file's `learn`, with the same reward": "edge ppo, team",
}
DELAYED = {"`training/robust_evolution.py`": "robust evolution"}
WITH_CURVES = {"evolution": "evolution", "edge_ppo": "edge ppo, ends"}


def text(figures: Iterable[float]) -> str:
    return " / ".join(f"{figure:.3f}" for figure in figures)


def rival_lines(task: str, *names: str) -> list[list[str]]:
    """Each one's score and worst score on this task."""
    result = benchmark(tasks=task, attack="all")
    return [
        [f"`{name}`", text([result[name].score]), text([(result[name].worst_scores or {})[task]])]
        for name in names
    ]


def general_table(figures: Figures) -> str:
    elsewhere = [Run("ppo", network=spec) for spec in HELD_OUT]
    found = figures([*(Run(key, task) for key, tasks in GENERAL.values() for task in tasks), *elsewhere])
    lines, rivals = [], benchmark()
    for name, (key, tasks) in GENERAL.items():
        scores = {task: found[Run(key, task)]["scores"] for task in tasks}
        by_seed = np.mean([*scores.values()], axis=0)
        whole = [f"**{by_seed.mean():.3f}**", text(by_seed)] if tasks == BENCHMARK_TASKS else ["", ""]
        means = (f"{np.mean(scores[task]):.3f}" if task in scores else "" for task in BENCHMARK_TASKS)
        lines.append([name, *whole, *means])
    for row in (rivals[name] for name in ("mpc", "damped", "zero")):
        lines.append(
            [f"`{row.name}`", f"**{row.score:.3f}**", "", *(text([each]) for each in row.scores.values())]
        )
    tasks_named = [f"`{task.removesuffix('-v1')}`" for task in BENCHMARK_TASKS]
    held_out = [
        f"{text(found[run]['scores'])} on `{run.network}`, where `zero` has "
        f"{found[run]['rivals']['zero']:.3f} and `damped` {found[run]['rivals']['damped']:.3f}"
        for run in elsewhere
    ]
    table = markdown_table(["learner", "score", "by seed", *tasks_named], lines)
    return f"{table}\n\nOn `Mixed`, with one seed, default PPO scores {held_out[0]};\nand {held_out[1]}."


def edge_table(figures: Figures) -> str:
    whole = [Run("edge ppo, ends", task) for task in BENCHMARK_TASKS]
    found = figures([*whole, *(Run(f"{key}, {reward}") for key in PER_EDGE.values() for reward in REWARDS)])
    lines = [
        [name, *(text(found[Run(f"{key}, {reward}")]["scores"]) for reward in REWARDS)]
        for name, key in PER_EDGE.items()
    ]
    table = markdown_table([f"`{FLAWLESS}`, by seed", *(f'`"{reward}"`' for reward in REWARDS)], lines)
    scores, damped = np.mean([found[run]["scores"] for run in whole], axis=0), benchmark()["damped"]
    return (
        f"{table}\n\n`damped` has {damped.scores[FLAWLESS]:.3f} there. Over all six tasks the recipe scores "
        f"{text(scores)}, and `damped` {damped.score:.3f}."
    )


def attacked_table(figures: Figures, learners: dict[str, str] = ATTACKED, task: str = FLAWLESS) -> str:
    found, lines, remarks = figures(Run(key, task) for key in learners.values()), [], ""
    for name, run in zip(learners, found.values(), strict=True):
        lines.append([name, text(run["scores"]), text(run["worst"]), f"{np.mean(run['seconds']):.0f}"])
        if "strong" in run:
            remarks += f"\n\nAt ten times the effort, the worst seed of {name} has {run['strong']:.3f}."
    lines += [[*line, ""] for line in rival_lines(task, "cautious", "damped", "zero")]
    return markdown_table([f"`{task}`, by seed", "score", "worst score", "core-seconds"], lines) + remarks


def guard_table(figures: Figures) -> str:
    bare, inside = figures([Run("ppo"), Run("ppo in guard")]).values()
    promise = proved_text((benchmark("zero-guarded", tasks=FLAWLESS).proved_scores or {})[FLAWLESS])
    runs = {"bare": bare, "guarded afterwards": bare["guarded"], "trained inside `GuardAction`": inside}
    lines = [
        [name, text(run["scores"]), text(run["worst"]), "none" if run is bare else promise]
        for name, run in runs.items()
    ]
    headers = [f"default PPO on `{FLAWLESS}`, by seed", "score", "worst score found", "proved"]
    return markdown_table(headers, lines)


TABLES: dict[str, tuple[str, Callable[[Figures], str]]] = {
    "guarded-ppo": ("docs/guard.md", guard_table),
    "replay": ("docs/robust-training.md", partial(attacked_table, learners=REPLAY)),
    "replay-delay": ("docs/robust-training.md", partial(attacked_table, learners=DELAYED, task="Delay-v1")),
    "attacked-learners": ("docs/results.md", attacked_table),
    "edge-learners": ("docs/results.md", edge_table),
    "v1-learners": ("docs/results.md", general_table),
}


def write_curves(figures: Figures, folder: Path) -> None:
    for recipe, key in WITH_CURVES.items():
        points = [
            at for run in figures(Run(key, task) for task in BENCHMARK_TASKS).values() for at in run["curve"]
        ]
        lines = [{name: at[name] for name in ("task", "seed", "steps", "score")} for at in points]
        write_csv(folder / f"{recipe}.csv", lines)


def main(
    table: Annotated[list[str] | None, typer.Option(help=f"Only these of: {', '.join(TABLES)}.")] = None,
    jobs: int = 1,
    out: Path = ROOT / "runs" / "learners",
    publish: Publish = False,
) -> None:
    with open_executor(jobs) as executor:

        def figures(runs: Iterable[Run]) -> dict[Run, dict[str, Any]]:
            return finished(runs, out, executor)

        for name in table or TABLES:
            page, make = TABLES[name]
            report(make(figures), page, name, publish)
            if name == "v1-learners":
                write_curves(figures, CURVES if publish else out)


if __name__ == "__main__":
    typer.run(main)
