"""A shield does the same at every power that it takes, and refuses the others."""

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL

from dmac_gym import analysis, load_network, load_policy, shielded
from dmac_gym.envs import ShieldAction

SLOW = load_network("tree:7", candidates="slow")


def gain(power, how, pooled):
    """Of doing nothing under a steady push."""
    env = gym.make(CONTROL, network=SLOW, power=power, initial_std=0, disturbance="step", horizon=150)
    policy = load_policy(shielded("zero", pooled=pooled) if how == "policy" else "zero", env)
    env = ShieldAction(env, pooled=pooled) if how == "wrapper" else env
    observation, state, sums = env.reset(seed=0, options={"a": SLOW.highest})[0], None, np.zeros(2)
    for t in range(150):
        flows, state = policy.predict(observation, state, t == 0)
        observation, *_, info = env.step(flows)
        sums += info["cost"], info["energy"]
    return (sums[0] / sums[1]) ** 0.5


@pytest.mark.parametrize(
    ("how", "pooled", "least"),
    [
        ("policy", False, 1e-38),
        ("policy", True, 1e-38),
        ("wrapper", False, 1e-300),
        ("wrapper", True, 1e-150),
    ],
)
def test_the_gain_is_the_same_at_both_ends_of_the_range(how, pooled, least):
    usual = gain(1, how, pooled)
    assert usual < 22.85 < gain(1, "bare", pooled)
    assert [gain(power, how, pooled) for power in (least, 1e38)] == pytest.approx([usual] * 2, rel=1e-6)
    with pytest.raises(ValueError, match=f"shield's accounts would round to 0.*at least {least:g}"):
        gain(least / 2, how, pooled)


def test_a_game_with_no_shield_takes_a_lower_power():
    assert gain(1e-200, "bare", False) == pytest.approx(gain(1, "bare", False))


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["zero-shielded", "zero-pooled"])
def test_a_shield_holds_at_every_energy_that_the_attack_takes(controller):
    least, usual, most = (
        analysis.attack(SLOW, controller, horizon=60, iterations=2, energy=energy).gain
        for energy in (1e-30, 1, 1e30)
    )
    assert least == pytest.approx(usual, rel=1e-4) == most
