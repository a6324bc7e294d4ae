"""The simulator in torch, against the environments and against finite differences."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from dense import random_network

from dmac_gym.learning import Simulator

TASKS = ["Mixed-v1", "Sensor-v1", "Delay-v1", "Limit-v1", "Drift-v1", "Flawed-v1"]
NETWORKS = ["tree:7", random_network(3, nodes=5, models=3)]


@pytest.fixture
def doubles():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def test_it_shows_and_rewards_as_the_environments_do(doubles):
    sim, rng = Simulator(TASKS, NETWORKS, copies=2, horizon=40), np.random.default_rng(0)
    envs = [
        gym.make(f"dmac_gym/{task}", network=network, horizon=40).unwrapped
        for task, network, _ in itertools.product(TASKS, NETWORKS, range(2))
    ]
    rows, seen = sim.reset(seed=7), [env.reset(seed=7 + k)[0] for k, env in enumerate(envs)]
    sizes = [env.network.n_nodes for env in envs]
    assert sim.batch.tolist() == np.repeat(range(24), sizes).tolist()
    ends = [env.edge_index + first for env, first in zip(envs, np.cumsum([0, *sizes]), strict=False)]
    assert np.array_equal(sim.edge_index, np.hstack(ends))
    for _ in range(40):
        theirs = zip(*(env.graph(each) for env, each in zip(envs, seen, strict=True)), strict=True)
        for ours, parts in zip(rows, theirs, strict=True):
            assert np.abs(ours.numpy() - np.vstack(parts)).max() < 1e-4
        actions = [rng.uniform(-1.2, 1.2, env.action_space.shape) for env in envs]
        rows, rewards = sim.step(torch.tensor(np.concatenate(actions)))
        seen, earned, *_ = zip(
            *(env.step(each) for env, each in zip(envs, actions, strict=True)), strict=True
        )
        assert rewards.tolist() == pytest.approx(earned, rel=1e-4, abs=1e-6)
    with pytest.raises(gym.error.ResetNeeded):
        sim.step(torch.zeros(sim.edge_index.shape[1]))


def test_its_gradients_are_those_of_finite_differences(doubles):
    """The policy reads every column, so gradients pass through levels, flows in transit and the limit."""
    sim, generator = Simulator(TASKS, "tree:4", horizon=16, power=2.0), torch.Generator().manual_seed(0)

    def returns(weights):
        (nodes, edges), total = sim.reset(seed=1), 0
        for _ in range(sim.horizon):
            source, target = (nodes @ weights[5:])[sim.edge_index]
            (nodes, edges), reward = sim.step(edges @ weights[:5] + source - target)
            total = total + reward
        return total

    weights, direction = torch.randn(2, 18, generator=generator)
    slopes = torch.autograd.functional.jvp(returns, weights, direction)[1]
    differences = (returns(weights + 1e-7 * direction) - returns(weights - 1e-7 * direction)) / 2e-7
    assert slopes.abs().min() > 1e-3
    assert slopes.tolist() == pytest.approx(differences.tolist(), rel=1e-4)


def test_each_reset_without_a_seed_gives_new_episodes_that_the_first_seed_fixes():
    def first_rows(sim):
        sim.reset()
        return sim.step(torch.zeros(6))[0][0]

    sims = Simulator("Mixed-v1"), Simulator("Mixed-v1")
    for sim in sims:
        sim.reset(seed=0)
    assert torch.equal(first := first_rows(sims[0]), first_rows(sims[1]))
    assert not torch.equal(first, first_rows(sims[0]))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="unknown task 'Mixed'; use one of: Mixed-v1"):
        Simulator("Mixed")
    sim = Simulator("Mixed-v1")
    sim.reset(seed=0)
    for actions, message in ((torch.zeros(5), r"shape \(5,\)"), (torch.full((6,), torch.nan), "NaN")):
        with pytest.raises(ValueError, match=message):
            sim.step(actions)
