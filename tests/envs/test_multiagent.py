import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, random_network
from pettingzoo.test import parallel_api_test, parallel_seed_test

from dmac_gym.envs import edge_env, game_env

NET = random_network(2, nodes=7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ignoring the unknown reset option")
@pytest.mark.parametrize("observation", ["local", "levels"])
@pytest.mark.parametrize("make", [edge_env, partial(edge_env, reward="local"), game_env])
def test_pettingzoo_accepts_it(make, observation):
    assert len(set(NET.degree)) > 1
    made = partial(make, network=NET, horizon=10, observation=observation)
    parallel_api_test(made(), num_cycles=30)
    parallel_seed_test(made, num_cycles=30)


@pytest.mark.parametrize("reward", ["team", "local"])
def test_edge_agents_play_the_controllers_game(reward):
    agents, whole = edge_env(NET, reward=reward), gym.make(CONTROL, network=NET)
    agents.reset(seed=1), whole.reset(seed=1)
    for u in np.random.default_rng(0).normal(size=(5, NET.n_edges)):
        seen, rewards, *_ = agents.step({agent: u[[edge]] for edge, agent in enumerate(agents.agents)})
        observation, team_reward, *_ = whole.step(u)
        assert np.array_equal(list(seen.values()), observation[NET.edges])
        assert np.array_equal(agents.state(), observation)
        if reward == "team":
            assert set(rewards.values()) == {team_reward}
        else:
            assert sum(rewards.values()) == pytest.approx(team_reward)
            assert len(set(rewards.values())) > 1


@pytest.mark.slow
def test_the_game_is_zero_sum_and_equals_the_adversarys():
    game, single = game_env(NET, render_mode="rgb_array"), gym.make(ADVERSARY, network=NET, controller="zero")
    game.reset(seed=1), single.reset(seed=1)
    for w in np.random.default_rng(0).normal(size=(5, NET.n_nodes)):
        seen, rewards, *_ = game.step({"controller": np.zeros(NET.n_edges), "adversary": w})
        observation, reward, *_ = single.step(w)
        assert rewards == {"adversary": reward, "controller": -reward}
        assert np.array_equal(seen["adversary"], observation)
        assert np.array_equal(seen["controller"], observation[:, :-1])
    assert game.render().shape[2] == 3


def test_mistakes_are_named():
    env = edge_env("path:3")
    with pytest.warns(UserWarning, match="'colour'.*a, x0"):
        env.reset(seed=0, options={"colour": 1})
    for actions, message in (
        ({"edge_0": [0]}, "'edge_1' has no action"),
        ({"edge_0": [0], "edge_1": [0], "edge_2": [0]}, "'edge_2' is not an agent"),
        ({"edge_0": [0], "edge_1": [np.nan]}, "edge_1 holds NaN"),
        ({"edge_0": [0, 0], "edge_1": [0]}, "edge_0 has 2 values"),
    ):
        with pytest.raises(ValueError, match=message):
            env.step(actions)
    twin, calm = edge_env("path:3"), {"edge_0": [0], "edge_1": [0]}
    twin.reset(seed=0)
    assert env.step(calm)[1] == twin.step(calm)[1]
    assert np.array_equal(env.state(), twin.state())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(ImportError, match="'multiagent' extra"):
        game_env()
