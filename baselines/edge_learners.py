"""What PPO scores when all edges share one policy, under each of the edges' rewards."""

import sys
import time
from functools import partial
from typing import Any

import numpy as np
import typer
from common import ROOT, Publish, markdown_table, report
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from dmac_gym import benchmark
from dmac_gym.learning import EdgeVecEnv
from dmac_gym.tasks.table import BENCHMARK_TASKS

sys.path.append(str(ROOT / "training"))
from edge_ppo import STEPS, learn

FIRST, SEEDS, REWARDS = "Mixed-v1", 3, ("ends", "local", "team")


def plain_ppo(env: Any, seed: int, steps: int, reward: str) -> PPO:
    envs = VecNormalize(EdgeVecEnv(env.unwrapped.task, 32, reward=reward), norm_obs=False)
    policy = {"net_arch": [32, 32], "log_std_init": -1}
    settings: dict[str, Any] = {"n_steps": 100, "batch_size": 4800, "n_epochs": 2, "gae_lambda": 0.98}
    settings["learning_rate"] = lambda left: 0.006 * max(left, 0)
    model = PPO("MlpPolicy", envs, policy_kwargs=policy, seed=seed, **settings)
    return model.learn(steps * env.unwrapped.network.n_edges)


def scored(train: Any, reward: str, tasks: Any) -> tuple[Any, float]:
    """The benchmark's result, and the processor's seconds for one training and its scoring."""
    start = time.process_time()
    result = benchmark(train=partial(train, steps=STEPS, reward=reward), seeds=SEEDS, tasks=tasks)
    if result.errors:
        raise RuntimeError(result.errors)
    return result, (time.process_time() - start) / result.matrix.size


def by_seed(scores: Any) -> str:
    return " / ".join(f"{score:.3f}" for score in scores)


def main(publish: Publish = False) -> None:
    whole, rows = scored(learn, REWARDS[0], BENCHMARK_TASKS), []
    for name, train in (("`training/edge_ppo.py`", learn), ("plain PPO", plain_ppo)):
        runs = [
            whole if (train, kind) == (learn, REWARDS[0]) else scored(train, kind, FIRST) for kind in REWARDS
        ]
        seconds = np.mean([seconds for _, seconds in runs])
        rows.append([name, *(by_seed(result.matrix[:, 0]) for result, _ in runs), f"{seconds:.0f}"])
    headers = [f"`{FIRST}`, by seed", *(f'`"{kind}"`' for kind in REWARDS), "core-seconds"]
    result, damped = whole[0], whole[0]["damped"]
    text = markdown_table(headers, rows) + (
        f"\n\n`damped` has {damped.scores[FIRST]:.3f} there. Over all six tasks the recipe scores "
        f"{by_seed(result.matrix.mean(axis=1))}, and `damped` {damped.score:.3f}."
    )
    report(text, "docs/results.md", "edge-learners", publish)


if __name__ == "__main__":
    typer.run(main)
