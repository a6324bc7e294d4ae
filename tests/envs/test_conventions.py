"""What users of Gymnasium and PettingZoo take for granted."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL
from supersuit import pettingzoo_env_to_vec_env_v1

from dmac_gym import envs

FLAWS = {"sensor_noise": 0.5, "drift": 0.3}


def episode(env, steps=12):
    seen = [env.reset()[0]]
    return np.array(seen + [env.step(np.zeros(env.action_space.shape))[0] for _ in range(steps)])


def test_a_v1_task_does_not_take_the_place_of_its_v0():
    with pytest.warns(UserWarning, match="Mixed-v0"):
        assert gym.make("dmac_gym/Mixed").unwrapped.task == "Mixed"
    env = gym.make("dmac_gym/Mixed-v1")
    assert gym.make(env.spec).unwrapped.task == gym.make_vec(env.spec, 2).task == "Mixed-v1"
    assert "Mixed-v1" in gym.pprint_registry(disable_print=True)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_setting_the_disturbance_acts_and_setting_a_rule_is_refused(mode):
    vector = gym.make_vec(CONTROL, 3, mode, network="path:2", max_episode_steps=5)
    vector.set_attr("disturbance", np.full((vector.get_attr("horizon")[0], 2), 2.0))
    vector.reset(seed=0)
    assert vector.step(np.zeros((3, 1)))[4]["energy"].tolist() == [8, 8, 8]
    for name in ("delay", "power", "network", "gamma"):
        with pytest.raises(AttributeError, match=f"make another one, with {name}="):
            vector.set_attr(name, 1)


def test_an_opponent_goes_by_its_own_name():
    env = gym.make(ADVERSARY, controller="zero").unwrapped
    env.controller = "robust"
    assert (env.controller, env.delay) == ("robust", 0)
    with pytest.raises(AttributeError, match="the opponent here is the controller"):
        env.disturbance = "step"


def test_the_native_vector_environment_answers_as_separate_ones_do():
    native, separate = (gym.make_vec("dmac_gym/Delay-v0", 3, mode) for mode in ("vector_entry_point", "sync"))
    for each in (native, separate):
        each.reset(seed=4), each.step(np.ones((3, 6))), each.step(np.ones((3, 6)))
    for name in ("a", "x", "in_transit", "unit", "local_observation", "node_costs", "horizon", "task"):
        assert np.array_equal(native.get_attr(name), separate.get_attr(name)), name
    assert native.get_attr("action_space") == separate.get_attr("action_space")
    assert native.call("set_opponent", "step") == (None,) * 3
    with pytest.raises(ValueError, match="share one disturbance"):
        native.set_attr("disturbance", ["step", "noise", "sine"])
    with pytest.raises(AttributeError, match="disturbanse"):
        native.set_attr("disturbanse", "step")


def test_the_native_vector_environment_has_each_copys_seed_and_wrapper_attributes():
    def answers(mode):
        envs = gym.make_vec("dmac_gym/Flawed-v1", 3, mode, network="path:3")
        for seed, options in ((5, None), (None, None), ([1, None, 9], None), (20, {"reset_mask": mask})):
            envs.reset(seed=seed, options=options)
            yield envs.get_attr("np_random_seed")
        envs.set_attr("np_random", [np.random.default_rng(k) for k in range(3)])
        envs.reset(seed=[None, 4, None])
        yield envs.get_attr("np_random_seed")
        for name in ("np_random_seed", "a", "delay", "task"):
            yield np.array(envs.call("get_wrapper_attr", name)).tolist()
        yield [envs.call("has_wrapper_attr", name) for name in ("a", "action_masks")]
        yield envs.call("set_wrapper_attr", "action_masks", 1, force=False)
        yield envs.call("set_wrapper_attr", "disturbance", "step"), envs.get_attr("disturbance")

    mask = np.array([False, True, False])
    assert list(answers("vector_entry_point")) == list(answers("sync"))


def test_the_seeds_of_copies_that_were_given_none_replay_them():
    first, second = (gym.make_vec("dmac_gym/Flawed-v1", 3, network="path:3") for _ in range(2))
    seen = first.reset()[0]
    assert np.array_equal(second.reset(seed=first.get_attr("np_random_seed"))[0], seen)


@pytest.mark.parametrize("keep", [copy.deepcopy, lambda rng: pickle.loads(pickle.dumps(rng))])
def test_a_saved_generator_replays_the_random_flaws(keep):
    env = gym.make(CONTROL, network="tree:7", **FLAWS)
    env.reset(seed=3), episode(env)
    saved, first = keep(env.np_random), episode(env)
    assert not np.array_equal(episode(env), first)
    env.np_random = saved
    assert np.array_equal(episode(env), first)


def test_a_vector_environments_generators_replay_too():
    vector = gym.make_vec(CONTROL, 2, network="tree:7", **FLAWS)
    vector.reset(seed=3), episode(vector)
    saved, first = copy.deepcopy(vector.get_attr("np_random")), episode(vector)
    vector.set_attr("np_random", saved)
    assert np.array_equal(episode(vector), first)
    with pytest.raises(AttributeError, match="set_attr"):
        vector.np_random = saved[0]


def test_supersuit_keeps_the_last_steps_cost():
    agents, whole = envs.edge_env("path:3", horizon=4), gym.make(CONTROL, network="path:3", horizon=4)
    assert agents.reset(seed=0)[1]["edge_0"]["cost"] == 0
    vector = pettingzoo_env_to_vec_env_v1(agents)
    vector.reset(seed=0), whole.reset(seed=0)
    costs = [vector.step(np.ones((2, 1)))[4][0]["cost"] for _ in range(4)]
    assert costs == [whole.step(np.ones(2))[4]["cost"] for _ in range(4)]
