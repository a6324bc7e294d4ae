"""Trains default PPO and SAC on every -v0 task, and draws their curves beside the baselines.

It takes about two hours on one core. Each finished run is kept in `--out`, and is not trained again.
"""

import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import typer
from v0_report import draw_curves
from v0_runs import V0_TASKS, Run, train

from dmac_gym._support.storage import check_format, make_folder, write_text
from dmac_gym.evaluation.parallel import open_executor, run_jobs

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common import CLASSIC_RESULTS, Publish

RUN_FORMAT = 1


def planned(seeds: int, scale: float) -> Iterator[Run]:
    """The first seed goes on for twice the steps. SAC is slow, so it has all seeds only on `Noise`."""
    ppo = {task: round(scale * (100_000 if task == "Noise" else 200_000)) for task in V0_TASKS}
    sac, edge = round(scale * 10_000), round(scale * 120_000)
    for seed in range(seeds):
        times = 1 if seed else 2
        yield from (Run(task, "PPO", ppo[task], seed, times=times) for task in V0_TASKS)
        yield Run("Noise", "SAC", sac, seed, times=times)
        yield Run("Noise", "edge PPO", edge, seed, "tree:31", times)
    yield from (Run(task, "SAC", sac, 0) for task in V0_TASKS if task != "Noise")


def path_of(run: Run, out: Path) -> Path:
    name = "-".join(map(str, vars(run).values())).replace(":", "").replace(" ", "-")
    return out / f"{name}.json"


def read(path: Path) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(path.read_text("utf-8"))
    check_format(path, record.get("format"), RUN_FORMAT)
    return record


def main(
    out: Path = Path("runs/v0-learners"),
    jobs: int = 1,
    seeds: int = 3,
    scale: float = 1.0,
    publish: Publish = False,
) -> None:
    """`--scale` multiplies every run's steps, for a quick look."""
    if publish and (seeds, scale) != (3, 1):
        raise typer.BadParameter("the docs describe three seeds at full length; leave out --publish")
    runs, folder = list(planned(seeds, scale)), make_folder(out)

    def keep(run: Run, result: dict[str, Any]) -> None:
        write_text(path_of(run, folder), json.dumps({"format": RUN_FORMAT, **vars(run), **result}))

    due = {run: partial(train, run) for run in runs if not path_of(run, folder).exists()}
    weights = {run: run.steps * run.times * (20.0 if run.learner == "SAC" else 1.0) for run in due}
    with open_executor(jobs) as executor:
        run_jobs(due, keep, executor, "training", weights)

    records = [read(path_of(run, folder)) for run in runs]
    picture = (CLASSIC_RESULTS if publish else folder) / "v0-learners.png"
    draw_curves(records, picture)
    print("wrote", picture)


if __name__ == "__main__":
    typer.run(main)
