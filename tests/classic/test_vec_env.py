"""The environments in which the shared and whole views train."""

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL
from gymnasium.wrappers import FlattenObservation
from stable_baselines3.common.vec_env import DummyVecEnv

from dmac_gym.learning import TrainingVecEnv


def make(id_=CONTROL, **options):
    return gym.make(id_, **{"network": "tree:7", "horizon": 10} | options)


def test_the_whole_view_equals_a_vector_of_single_environments():
    ours = TrainingVecEnv(
        "tree:7", view="whole", copies=2, horizon=3, power=1 / 4
    )  # no rounding in its scale
    theirs = DummyVecEnv(
        [lambda: FlattenObservation(make(horizon=3, power=1 / 4, gamma=0, initial_std=0))] * 2
    )
    for envs in (ours, theirs):
        envs.seed(5)
        envs.set_options({"x0": np.ones(7)})
    assert np.array_equal(ours.reset(), theirs.reset())
    for envs in (ours, theirs):
        envs.env_method("set_opponent", "step")
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 2, 6)).astype(np.float32):
        (*mine, infos), (*others, other_infos) = ours.step(actions), theirs.step(actions)
        assert all(map(np.array_equal, mine, others))
        for info, other in zip(infos, other_infos, strict=True):
            assert info["TimeLimit.truncated"] == other["TimeLimit.truncated"]
            assert np.array_equal(info.get("terminal_observation"), other.get("terminal_observation"))
    assert np.array_equal(ours.get_attr("a"), theirs.get_attr("a"))


def test_the_shared_view_makes_each_node_an_environment():
    envs, longer = (TrainingVecEnv("path:3", copies=2, horizon=horizon) for horizon in (2, 3))
    for each in (envs, longer):
        each.seed(0)
        assert each.reset().shape == (6, *each.observation_space.shape)
        rewards = each.step(np.zeros((6, 3)))[1]
    x2 = envs.x**2  # from rest nothing flows yet
    assert -rewards.reshape(2, 3) == pytest.approx(x2 @ [[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    fresh, _, done, infos = envs.step(np.zeros((6, 3)))
    last = np.array([info["terminal_observation"] for info in infos])
    assert done.all()
    assert all(info["TimeLimit.truncated"] for info in infos)
    assert np.array_equal(last, longer.step(np.zeros((6, 3)))[0])
    assert not np.array_equal(last, fresh)
