"""Disturbances that are drawn all at once."""

import gymnasium as gym
import numpy as np
import pytest
from ratios import optimum

from dmac_gym import drawn


def pushes(disturbance, copies=200):
    envs = gym.make_vec(
        "dmac_gym/BufferNetwork-v0", copies, network="tree:7", disturbance=disturbance, initial_std=0
    )
    w, _ = [], envs.reset(seed=0)
    for _ in range(100):
        before, _ = envs.a * envs.x, envs.step(np.zeros((copies, 6)))
        w.append(envs.x - before)
    return np.round(w, 9).swapaxes(0, 1)


def test_a_square_wave_has_the_power_and_one_period_for_all_nodes():
    w = pushes("square")
    assert np.mean(w**2) == pytest.approx(0.1, rel=0.1) and np.ptp(np.abs(w), axis=1).max() < 1e-8
    periods = [next(p for p in range(1, 99) if np.allclose(each[p:], each[:-p])) for each in w]
    assert (min(periods), max(periods)) == (10, 50)
    assert np.mean(np.ptp(np.argmax(w != w[:, :1], axis=1), axis=1) > 0) > 0.95  # the phases differ


def test_each_node_has_two_bursts_of_ten_steps_and_so_the_power():
    w = pushes("bursts")
    busy = (w != 0).sum(axis=1)
    assert np.mean(w**2) == pytest.approx(0.1, rel=0.1)
    assert (busy.min(), busy.max(), np.median(busy)) == (10, 20, 20)


def walk(rng, network, horizon):
    return rng.normal(0, 0.1, (horizon, network.n_nodes)).cumsum(axis=0)


def test_a_users_draws_have_an_optimum_in_a_task_and_repeat_with_the_seed():
    drawn_so_far = []
    env = gym.make(
        "dmac_gym/Mixed-v1",
        horizon=20,
        disturbance=drawn(lambda *given: drawn_so_far.append(walk(*given)) or drawn_so_far[-1]),
    )
    for seed in (0, 1, 0):
        env.reset(seed=seed)
        steps = [env.step(np.full(6, 0.1)) for _ in range(20)]
        best = optimum(env.unwrapped.network, env.unwrapped.a, drawn_so_far[-1])
        assert sum(step[1] for step in steps) == pytest.approx(
            1 - sum(step[4]["cost"] for step in steps) / best, 1e-5
        )
    assert [np.array_equal(drawn_so_far[0], each) for each in drawn_so_far] == [True, False, True]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, network, horizon: np.ones(7), r"has shape \(7,\); return \(horizon, nodes\)"),
        (lambda rng, network, horizon: np.full((horizon, 7), np.nan), "holds NaN"),
        (lambda rng: 0, "the disturbance drawn failed: TypeError"),
        ("noise", "drawn takes a function"),
    ],
)
def test_a_bad_draw_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        gym.make("dmac_gym/Mixed-v1", disturbance=drawn(function)).reset()
