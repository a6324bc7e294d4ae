"""The trainings behind learners.py. Each is run once, and scored and attacked in the same job."""

import json
import sys
import time
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from common import ROOT
from rivals import STRONG_EFFORT
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from dmac_gym import benchmark, graph_policy, guarded
from dmac_gym._support.storage import make_folder, write_text
from dmac_gym.envs import GuardAction
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.parallel import run_jobs
from dmac_gym.learning import EdgeVecEnv
from dmac_gym.policies.sources import policy_source

sys.path.append(str(ROOT / "training"))
import edge_ppo
import evolution
import robust_evolution


def ppo(env: Any, seed: int) -> Any:
    return PPO("MlpPolicy", env, seed=seed).learn(200_000)


def ppo_in_guard(env: Any, seed: int) -> Any:
    return guarded(ppo(GuardAction(env), seed))


def sac(env: Any, seed: int) -> Any:
    return SAC("MlpPolicy", env, seed=seed).learn(30_000)


def recurrent_ppo(env: Any, seed: int) -> Any:
    with torch.backends.mkldnn.flags(enabled=False):  # its LSTM is slow on batches this small
        return RecurrentPPO("MlpLstmPolicy", env, seed=seed).learn(50_000)


def plain_edge_ppo(env: Any, seed: int, reward: str) -> Any:
    envs = VecNormalize(EdgeVecEnv(env.unwrapped.task, 32, reward=reward), norm_obs=False)
    policy = {"net_arch": [32, 32], "log_std_init": -1}
    settings: dict[str, Any] = {"n_steps": 100, "batch_size": 4800, "n_epochs": 2, "gae_lambda": 0.98}
    settings["learning_rate"] = lambda left: 0.006 * max(left, 0)
    model = PPO("MlpPolicy", envs, policy_kwargs=policy, seed=seed, **settings)
    return model.learn(edge_ppo.STEPS * env.unwrapped.network.n_edges)


def evolution_in_torch(env: Any, seed: int) -> Any:
    """The same policy as evolution.py's, in a form that gives the attack gradients, as the others do."""
    (weights,) = evolution.learn(env, seed).act.args
    return graph_policy(robust_evolution.Policy(np.pad(weights, ((0, 0), (0, 1)))))


REWARDS = ("ends", "local", "team")
LEARNERS: dict[str, Any] = {
    "ppo": ppo,
    "ppo in guard": ppo_in_guard,
    "sac": sac,
    "recurrent ppo": recurrent_ppo,
    "evolution": evolution_in_torch,
    "robust evolution": robust_evolution.learn,
    "robust evolution, no replay": partial(robust_evolution.learn, replayed=0),
    "robust edge ppo": edge_ppo.learn_robust,
    **{f"edge ppo, {reward}": partial(edge_ppo.learn, reward=reward) for reward in REWARDS},
    **{f"plain edge ppo, {reward}": partial(plain_edge_ppo, reward=reward) for reward in REWARDS},
}
ONE_SEED = ("sac", "recurrent ppo")  # a step of theirs costs far more than one of PPO's
NOT_ATTACKED = ("edge ppo, local", "plain edge ppo, local", "plain edge ppo, team")
SEEDS = 3


class Run(NamedTuple):
    learner: str
    task: str = suite.FLAWLESS
    network: str = "tree:7"


def measured(run: Run) -> dict[str, Any]:
    """By seed: the last policy's "scores" and "worst" scores, and the processor's "seconds" for training."""
    policies, seconds = [], []

    def learn(env: Any, seed: int) -> Any:
        start = time.process_time()
        policies.append(LEARNERS[run.learner](env, seed))
        seconds.append(time.process_time() - start)
        return policies[-1]

    seeds = 1 if run.learner in ONE_SEED or run.network != "tree:7" else SEEDS
    options: dict[str, Any] = {"tasks": run.task, "network": run.network, "progress": False}
    result = benchmark(train=learn, seeds=seeds, **options)
    if result.errors:
        raise RuntimeError(f"{run}: {result.errors}")
    found = {"scores": result.matrix[:, 0].tolist(), "seconds": seconds, "curve": result.curve}
    found["rivals"] = {name: result[name].score for name in ("zero", "damped")}
    if result.network != suite.standard_network() or run.learner in NOT_ATTACKED:
        return found
    trial = suite.worst_score_trial(result.network, run.task)
    if run.task == suite.FLAWLESS or run.learner.startswith("robust"):
        found["worst"] = worst = [attacked(trial, each) for each in policies]
    if run == Run("robust evolution"):
        strong = attacked(replace(trial, effort=STRONG_EFFORT), policies[int(np.argmin(worst))])
        found["strong"] = min(strong, *worst)
    if run == Run("ppo"):
        scores = [benchmark(guarded(each), **options).score for each in policies]
        found["guarded"] = {"scores": scores, "worst": [attacked(trial, guarded(each)) for each in policies]}
    return found


def attacked(trial: suite.WorstScore, policy: Any) -> float:
    """The benchmark's attack. A black box is weaker, so its figure could not stand beside the others."""
    found = trial.run(policy_source(policy))
    if found.get("method", "gradient") != "gradient":
        raise RuntimeError(f"{policy} gave the attack no gradients")
    return float(found.get("score", 0))  # it has none if the levels overflowed


def finished(runs: Iterable[Run], out: Path, executor: Executor | None) -> dict[Run, dict[str, Any]]:
    """The figures of these runs. Each is kept in `out`, and is not made again while it is there."""
    files = {run: make_folder(out) / f"{' on '.join(run).replace(':', '-')}.json" for run in runs}
    jobs = {run: partial(measured, run) for run, file in files.items() if not file.exists()}
    run_jobs(jobs, lambda run, found: write_text(files[run], json.dumps(found)), executor, "learners")
    return {run: json.loads(file.read_bytes()) for run, file in files.items()}
