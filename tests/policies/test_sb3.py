"""Stable-Baselines3 on the environments as they come."""

import multiprocessing
import warnings

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, play
from gymnasium.wrappers import FlattenObservation
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from dmac_gym import analysis, compare, load_policy


def make(id_=CONTROL, **options):
    return gym.make(id_, **{"network": "tree:7", "horizon": 10} | options)


@pytest.mark.parametrize("observation", ["local", "levels"])
@pytest.mark.parametrize("id_", [CONTROL, ADVERSARY])
def test_its_checker_passes(id_, observation):
    with warnings.catch_warnings(record=True, action="always") as advice:
        check_env(make(id_, observation=observation))
    assert all("unconventional shape" in str(w.message) or "normalized Box" in str(w.message) for w in advice)


@pytest.mark.parametrize("name", ["zero", "hinf", "minimax", "robust", "lqr", "learned"])
def test_evaluate_policy_takes_our_policies(name):
    envs = DummyVecEnv([lambda: Monitor(make())] * 2)
    envs.seed(0)
    returns, _ = evaluate_policy(
        load_policy(name, envs), envs, n_eval_episodes=2, return_episode_rewards=True
    )
    env = make()
    assert returns == pytest.approx(
        [play(env, load_policy(name, env), seed=seed)[2].sum() for seed in (0, 1)], rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model may have had a VecNormalize")  # the levels cannot tell
@pytest.mark.parametrize(
    ("algorithm", "settings", "wrapped"),
    [
        (PPO, {"n_steps": 32, "batch_size": 32}, make),
        (SAC, {"learning_starts": 20, "buffer_size": 100}, make),
        (A2C, {}, lambda: FlattenObservation(make())),
        (TD3, {"learning_starts": 20, "buffer_size": 100}, lambda: make(observation="levels")),
    ],
)
def test_a_users_model_trains_and_is_taken_live_or_from_its_zip(algorithm, settings, wrapped, tmp_path):
    model = algorithm("MlpPolicy", wrapped(), seed=0, policy_kwargs={"net_arch": [8]}, **settings).learn(32)
    path = tmp_path / "own.zip"
    model.save(path)
    assert type(load_policy(path, wrapped())) is algorithm
    live, saved = compare("tree:7", [model, path], "noise", episodes=2, horizon=10).rows
    assert live.mean_cost == saved.mean_cost > 0
    assert analysis.attack("tree:7", path, horizon=10, iterations=4).method == "gradient"
    with pytest.raises(ValueError, match=r"own\.zip cannot take step 0: it observes shape"):
        compare("tree:9", path, "noise")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="truncated"):
        load_policy(path, make())


def test_a_users_adversary_serves_as_a_disturbance():
    adversary, attacked = PPO("MlpPolicy", make(ADVERSARY), seed=0), make(ADVERSARY)
    env = make(disturbance=adversary)
    rewards = play(env, load_policy("minimax", env), seed=0)[2]
    assert rewards == pytest.approx(-play(attacked, adversary, seed=0)[2])


@pytest.mark.slow
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_worker_processes(method):
    def in_worker():
        return gym.make("dmac_gym:dmac_gym/BufferNetwork-v0", network="tree:7")

    envs, env = SubprocVecEnv([in_worker] * 2, start_method=method), in_worker()
    try:
        envs.env_method("set_opponent", "sine")
        env.unwrapped.set_opponent("sine")
        envs.seed(3), envs.reset(), env.reset(seed=4)
        assert np.array_equal(envs.step(np.ones((2, 6)))[0][1], env.step(np.ones(6))[0])
    finally:
        envs.close()
