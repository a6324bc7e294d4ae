"""Both sides in the simulator."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from dmac_gym.envs import game_env
from dmac_gym.learning import Simulator
from dmac_gym.tasks.table import BENCHMARK_TASKS

STEPS = 14


@pytest.fixture(autouse=True)
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def act(rows):
    return 0.1 * rows[1][:, 1] + 0.05


def push(nodes):
    return 1.2 * nodes[:, 4] + 0.6 * nodes[:, 11] - 0.3 * nodes[:, 0] + 0.2 * nodes[:, 3] + 0.1 * nodes[:, 13]


def test_each_copy_plays_the_two_player_game():
    sim, seen, rewards = Simulator(networks=["tree:7", "ring:4"], horizon=STEPS), [], []
    rows = sim.reset(seed=3)
    for _ in range(STEPS):
        seen.append(sim.adversary_rows()[0])
        rows, reward = sim.step(act(rows), push(seen[-1]))
        rewards.append(reward)
    for k, (task, network) in enumerate(
        (task, each) for task in BENCHMARK_TASKS for each in ("tree:7", "ring:4")
    ):
        env = game_env(network, task=task, horizon=STEPS)
        shown = env.reset(seed=3 + k)[0]
        for nodes, reward in zip(seen, rewards, strict=True):
            own = env.graph(shown["adversary"])[0]
            assert nodes[sim.batch == k].numpy() == pytest.approx(own, abs=1e-4)
            shown, paid, *_ = env.step(
                {"controller": act(env.graph(shown["controller"])), "adversary": push(own)}
            )
            assert reward[k].item() == pytest.approx(paid["controller"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"delay": 2, "flow_limit": 0.2}], ids=" ".join)
def test_the_gradients_of_both_sides_are_those_of_finite_differences(rules):
    sim = Simulator("Mixed-v1", horizon=STEPS, copies=2, **rules)

    def total(gains):
        rows, returns = sim.reset(seed=0), 0
        for _ in range(STEPS):
            rows, rewards = sim.step(gains[0] * act(rows), gains[1] * push(sim.adversary_rows()[0]))
            returns = returns + rewards.sum()
        return returns

    assert torch.autograd.gradcheck(
        total, torch.tensor([1.0, 0.5], requires_grad=True), eps=1e-4, atol=1e-3, rtol=0.01
    )


@pytest.mark.parametrize("with_pushes", [False, True])
def test_a_cut_lets_each_window_go_back_on_its_own_and_changes_no_reward(with_pushes):
    sim, returns = Simulator("Flawed-v1", horizon=STEPS), []
    for window in (STEPS, 2):
        gain, rows, rewards = torch.ones(1, requires_grad=True), sim.reset(seed=0), []
        for t in range(1, STEPS + 1):
            rows, reward = sim.step(
                gain * act(rows), gain * push(sim.adversary_rows()[0]) if with_pushes else None
            )
            rewards.append(reward)
            if t % window == 0:
                sum(rewards[-window:]).backward()  # which would fail on the last window's freed graph
                rows = sim.detach()
        returns.append(sum(rewards).item())
    assert returns[0] == returns[1]


def test_bad_input_is_named():
    sim = Simulator("Mixed-v1")
    with pytest.raises(gym.error.ResetNeeded):
        sim.detach()
    rows = sim.reset()
    with pytest.raises(ValueError, match=r"the push has shape \(6,\); .* for each node"):
        sim.step(act(rows), act(rows))
    sim.step(act(rows))
    with pytest.raises(ValueError, match="at every step of an episode, or at none"):
        sim.step(act(rows), torch.zeros(7))
    with pytest.raises(ValueError, match=r"step\(actions, pushes\)"):
        Simulator(disturbance=lambda t, x, rng: np.zeros(7))
