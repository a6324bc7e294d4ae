"""One learner on one -v0 task, with Stable-Baselines3's defaults, scored as it goes."""

import time
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import set_random_seed

import dmac_gym
from dmac_gym._support.progress import report
from dmac_gym.tasks.table import TASKS

V0_TASKS = [name for name in TASKS if not name.endswith("-v1")]
POINTS = 10  # on the learning curve, for each `steps`
DRAWS = 16  # of the leaks, for an adversary


@dataclass(frozen=True)
class Run:
    task: str
    learner: str  # PPO, SAC, or "edge PPO" for one shared agent per edge
    steps: int
    seed: int
    network: str = "tree:7"
    times: int = 1  # 2 goes on for twice the steps


def drawn_leaks(network: str) -> Any:
    env: Any = gym.make_vec("dmac_gym/Attack-v0", DRAWS, network=network)
    env.reset(seed=0)
    return env.unwrapped.a


def gains(adversary: Any, network: str) -> list[float]:
    """Against minimax, on each draw of the leaks."""
    env = gym.make_vec("dmac_gym/Attack-v0", DRAWS, network=network)
    policy, totals = dmac_gym.load_policy(adversary, env), np.zeros((2, DRAWS))
    observations, ended = env.reset(seed=0)[0], False
    while not ended:
        observations, _, _, truncated, info = env.step(policy.predict(observations, deterministic=True)[0])
        totals += info["cost"], info["energy"]
        ended = bool(truncated.all())
    return list(np.sqrt(totals[0] / totals[1]))


def costs(controller: Any, task: str, network: str) -> list[float | None]:
    """Relative to minimax, under each of the task's disturbances."""
    controllers = {"minimax": "minimax", "scored": controller}
    rows = dmac_gym.compare(network, controllers, task=task, progress=False).rows
    return [row.relative_cost for row in rows if row.controller == "scored"]


class _Curve(BaseCallback):
    """Scores between updates, so that each point is the last policy of a run of that many steps."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run, self.scoring = run, 0.0
        self.points: list[dict[str, Any]] = []
        self.due = 0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        run, steps = self.run, self.model.num_timesteps
        if steps * POINTS >= self.due * run.steps:
            began = time.process_time()
            adversary = run.task == "Attack"
            scores = gains(self.model, run.network) if adversary else costs(self.model, run.task, run.network)
            self.points.append({"steps": steps, "scores": scores})
            self.due = steps * POINTS // run.steps + 1
            self.scoring += time.process_time() - began
            report(min(1, steps / (run.steps * run.times)))

    _on_training_end = _on_rollout_start


def train(run: Run) -> dict[str, Any]:
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # quicker, with the same result
    model: Any
    if run.learner == "edge PPO":
        import supersuit

        agents = supersuit.pettingzoo_env_to_vec_env_v1(dmac_gym.envs.edge_env(run.network, task=run.task))
        env = supersuit.concat_vec_envs_v1(agents, 1, base_class="stable_baselines3")
        set_random_seed(run.seed)  # SuperSuit's environments take a seed only in `reset`
        env.venv.reset(seed=run.seed)
        model = sb3.PPO("MlpPolicy", env)
    else:
        env = gym.make(f"dmac_gym/{run.task}-v0", network=run.network)
        model = getattr(sb3, run.learner)("MlpPolicy", env, seed=run.seed)
    curve, began = _Curve(run), time.process_time()
    model.learn(run.steps * run.times, callback=curve)
    return {"curve": curve.points, "seconds": (time.process_time() - began - curve.scoring) / run.times}
