"""The simulator gives the environment's return, or says that its numbers cannot carry the episode."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from dmac_gym.learning import Simulator


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def simulated(action=0.1, **rules):
    sim = Simulator("Mixed-v1", **rules)
    sim.reset(seed=0)
    return sum(sim.step(torch.full((6,), action))[1].item() for _ in range(sim.horizon))


def played(**rules):
    env = gym.make("dmac_gym/Mixed-v1", **rules)
    env.reset(seed=0)
    return sum(env.step(np.full(6, 0.1))[1] for _ in range(100))


@pytest.mark.parametrize("power", [1e-37, 1e31])
def test_float32_is_right_at_the_ends_of_its_range(power):
    assert simulated(power=power) == pytest.approx(played(), rel=1e-4)


@pytest.mark.parametrize(
    "rules",
    [{"power": power} for power in (1e-100, 1e-40, 1e34)]
    + [{"disturbance": np.full((100, 7), push)} for push in (1e-30, 1e25)],
)
def test_float32_refuses_the_rest(rules):
    with pytest.raises(ValueError, match="float32 cannot carry"):
        simulated(**rules)


def test_float64_carries_more(float64):
    assert [simulated(power=power) for power in (1e-300, 1e38)] == pytest.approx([played()] * 2, rel=1e-6)
    with pytest.raises(ValueError, match="float64 cannot carry"):
        simulated(power=1e-320)


@pytest.mark.parametrize("given", [{"action": 3.0, "power": 1e26}, {"action": 1e30}, {"sensor_noise": 1e25}])
def test_an_overflow_within_an_episode_is_named(given):
    with pytest.raises(ValueError, match=r"overflow torch\.float32 at step"):
        simulated(**given)
