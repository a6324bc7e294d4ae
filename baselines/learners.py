"""What model-free learners score on the benchmark. It resumes from its folder."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch
import typer
from common import ROOT, Publish, markdown_table, report
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC

from dmac_gym import benchmark
from dmac_gym.evaluation.parallel import open_executor
from dmac_gym.tasks.table import BENCHMARK_TASKS

sys.path.append(str(ROOT / "training"))

HELD_OUT = ("ring:6", "grid:2x4")  # no choice in the tasks was made on these


def ppo(env: Any, seed: int) -> Any:
    return PPO("MlpPolicy", env, seed=seed).learn(200_000)


def sac(env: Any, seed: int) -> Any:
    return SAC("MlpPolicy", env, seed=seed).learn(30_000)


def recurrent_ppo(env: Any, seed: int) -> Any:
    with torch.backends.mkldnn.flags(enabled=False):  # its LSTM is slow on batches this small
        return RecurrentPPO("MlpLstmPolicy", env, seed=seed).learn(50_000)


class Learner(NamedTuple):
    name: str
    train: Any
    seeds: int = 1
    tasks: tuple[str, ...] = BENCHMARK_TASKS


LEARNERS = [
    Learner("`training/evolution.py`", "evolution:learn", 3),
    Learner("default PPO, 200,000 steps", ppo, 3),
    Learner("default SAC, 30,000 steps", sac, tasks=("Mixed-v1", "Sensor-v1", "Delay-v1", "Flawed-v1")),
    Learner("default RecurrentPPO, 50,000 steps", recurrent_ppo, tasks=("Mixed-v1", "Flawed-v1")),
]


def table_row(name: str, row: Any) -> list[str]:
    whole = len(row.scores) == len(BENCHMARK_TASKS)
    seeds = " / ".join(f"{score:.3f}" for score in row.matrix.mean(axis=1)) if len(row.matrix) > 1 else ""
    tasks = (f"{row.scores[task]:.3f}" if task in row.scores else "" for task in BENCHMARK_TASKS)
    return [name, f"**{row.score:.3f}**" if whole else "", seeds, *tasks]


def main(jobs: int = 1, out: Path = ROOT / "runs" / "learners", publish: Publish = False) -> None:
    with open_executor(jobs) as executor:
        options: dict[str, Any] = {"out": out, "executor": executor}
        results = [
            benchmark(train=each.train, seeds=each.seeds, tasks=each.tasks, **options) for each in LEARNERS
        ]
        elsewhere = [benchmark(train=ppo, tasks="Mixed-v1", network=spec, **options) for spec in HELD_OUT]
    if errors := [result.errors for result in results + elsewhere if result.errors]:
        raise RuntimeError(errors)
    lines = [table_row(each.name, result.yours) for each, result in zip(LEARNERS, results, strict=True)]
    lines += [table_row(f"`{name}`", results[0][name]) for name in ("mpc", "damped", "zero")]
    tasks = [f"`{task.removesuffix('-v1')}`" for task in BENCHMARK_TASKS]
    held_out = [
        f"{result.score:.3f} on `{spec}`, where `zero` has {result['zero'].score:.3f} and `damped` "
        f"{result['damped'].score:.3f}"
        for spec, result in zip(HELD_OUT, elsewhere, strict=True)
    ]
    text = markdown_table(["learner", "score", "by seed", *tasks], lines)
    text += f"\n\nOn `Mixed`, with one seed, default PPO scores {held_out[0]};\nand {held_out[1]}."
    report(text, "docs/results.md", "v1-learners", publish)


if __name__ == "__main__":
    typer.run(main)
