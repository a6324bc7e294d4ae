"""A function or a module is called as it was written to be, however it is wrapped."""

from functools import partial

import numpy as np
import pytest

from dmac_gym import benchmark, compare


def cost(controller="damped", disturbance="noise"):
    return compare("tree:7", controller, disturbance, episodes=3, horizon=6).rows[0].mean_cost


def pushing(obs):
    return 0.5 + 0.1 * obs[..., 0]


@pytest.mark.parametrize(
    "act",
    [
        lambda obs, deterministic=True, clip=1.0: pushing(obs).clip(-clip, clip),
        lambda seen, deterministic=True, clip=1.0: pushing(seen).clip(-clip, clip),
        lambda observation, state=None, mask=None: pushing(observation),
        lambda obs, *more: pushing(obs),
    ],
)
def test_an_adversary_with_optional_arguments_is_a_policy(act):
    assert cost(disturbance=act) == cost(disturbance=pushing)


@pytest.mark.parametrize(
    "push",
    [
        lambda t, x=0, rng=0: np.full(7, t),
        lambda step, levels=None, generator=None: np.full(7, step),
        lambda step, levels, generator=0, size=7: np.full(size, step),
        lambda step, *_: np.full(7, step),
        lambda *given: np.full(7, given[0]),
        partial(lambda size, step, levels, generator: np.full(size, step), 7),
    ],
)
def test_a_function_of_the_step_gives_pushes_whatever_its_names(push):
    assert cost(disturbance=push) == cost(disturbance=np.arange(6.0).repeat(7).reshape(6, 7))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_truth"),
    [("adversary_observation", True), ("a", True), ("controller_observation", False), ("in_transit", False)],
)
def test_a_controller_that_asks_for_more_than_it_observes_is_marked(name, is_truth):
    class Asking:
        def __init__(self, env):
            self.env = env

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            self.env.tell(name)
            return np.zeros((*observation.shape[:-2], 6)), None

    assert benchmark(Asking, tasks="Delay-v1").told_truth == is_truth
