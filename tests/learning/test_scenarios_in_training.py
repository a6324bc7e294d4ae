"""Stable-Baselines3's environments and the simulator play scenarios."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from dense import random_scenario

from dmac_gym import load_network, replay
from dmac_gym.learning import EdgeVecEnv, Simulator

SLOW, STEPS = load_network("tree:7", candidates="slow"), 12
POOL = [random_scenario(SLOW, STEPS, seed, size, 0.5, 0.1) for seed, size in enumerate([0.3, 0.025])]


def idle_return(scenario):
    return 1 - 1 / replay(SLOW, "zero", scenario, task="Flawed-v1").score


def test_an_agent_per_edge_meets_one_in_every_episode_or_by_option_in_the_next():
    envs = EdgeVecEnv("Flawed-v1", 2, reward="team", horizon=STEPS, disturbance=POOL[0])
    envs.set_options({"scenario": [None, POOL[1]]})
    envs.reset()
    for met in (POOL, [POOL[0]] * 2):
        returns = sum(envs.step(np.zeros((12, 1)))[1] for _ in range(STEPS))
        assert returns[::6] == pytest.approx([*map(idle_return, met)], abs=1e-5)


def test_the_simulator_gives_a_scenarios_return_with_its_floor():
    sim = Simulator("Flawed-v1", horizon=STEPS)
    for scenario in POOL:
        sim.set_opponent([scenario])
        sim.reset()
        total = sum(sim.step(torch.zeros(6))[1] for _ in range(STEPS))
        assert total.item() == pytest.approx(idle_return(scenario), abs=1e-4)
    with pytest.raises(ValueError, match="draws its pushes in advance"):
        sim.set_opponent("decoy")


def test_the_simulator_divides_by_the_floor_in_an_episode_with_no_pushes():
    sim, env = (
        Simulator("Mixed-v1", horizon=3, disturbance="none"),
        gym.make("dmac_gym/Mixed-v1", horizon=3, disturbance="none"),
    )
    sim.reset(seed=0), env.reset(seed=0)
    assert sim.step(torch.ones(6))[1].item() == pytest.approx(-env.step(np.ones(6))[4]["cost"] / 0.21)
