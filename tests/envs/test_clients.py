"""What other libraries rely on."""

import pickle

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, play, random_network
from gymnasium.envs.registration import EnvSpec
from supersuit import concat_vec_envs_v1, pettingzoo_env_to_vec_env_v1

import dmac_gym
from dmac_gym import analysis, compare, envs, load_policy

MAKERS = {
    "controller": lambda **rules: gym.make(CONTROL, **rules),
    "adversary": lambda **rules: gym.make(ADVERSARY, **rules),
    "vector": lambda **rules: gym.make_vec(CONTROL, 2, **rules),
    "adversary vector": lambda **rules: gym.make_vec(ADVERSARY, 2, **rules),
    "edges": envs.edge_env,
    "game": envs.game_env,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_copies_share_their_episodes_only_once_seeded_or_running(make):
    def next_episodes(env):
        return [pickle.dumps(pickle.loads(pickle.dumps(env)).reset()[0]) for _ in range(2)]

    env = make(sensor_noise=0.1)
    assert len(set(next_episodes(env))) == 2
    env.reset()
    assert len(set(next_episodes(env))) == 1


def test_supersuit_trains_on_different_episodes():
    agents = pettingzoo_env_to_vec_env_v1(envs.edge_env("path:2"))
    observations = concat_vec_envs_v1(agents, 3).reset()[0]
    assert len({observation.tobytes() for observation in observations}) == 3


@pytest.mark.parametrize("id_", [CONTROL, ADVERSARY])
def test_reset_and_step_give_the_same_numpy_scalars(id_):
    env = gym.make(id_)
    for info in (env.reset(seed=0)[1], env.step(env.action_space.high / 10)[4]):
        assert {key: type(value) for key, value in info.items()} == {"cost": np.float64, "energy": np.float64}


@pytest.mark.parametrize(
    "make",
    [
        *MAKERS.values(),
        lambda **rules: dmac_gym.learning.TrainingVecEnv(**rules),
        compare,
        lambda **rules: analysis.attack("path:2", "zero", **rules),
    ],
)
def test_an_unknown_argument_is_refused_in_pythons_words(make):
    with pytest.raises(TypeError, match="got an unexpected keyword argument 'from_pixels'"):
        make(from_pixels=False)


@pytest.mark.parametrize("limit", [30, 250])
def test_max_episode_steps_is_honoured(limit):
    env = gym.make(CONTROL, network="path:2", max_episode_steps=limit)
    for each in (env, gym.make(env.spec)):
        assert len(play(each, load_policy("zero", each), seed=0)[2]) == limit
    for mode in ("vector_entry_point", "sync"):
        vector = gym.make_vec(CONTROL, 2, mode, network="path:2", max_episode_steps=limit)
        vector.reset(seed=0)
        assert [vector.step(np.zeros((2, 1)))[3].all() for _ in range(limit)].index(True) == limit - 1


def test_a_limit_beyond_a_given_horizon_gets_a_notice():
    with pytest.warns(UserWarning, match="episodes end at horizon = 20"):
        gym.make(CONTROL, horizon=20, max_episode_steps=250)


def test_a_spec_goes_through_json(tmp_path):
    net, w = random_network(0), np.arange(12.0).reshape(2, 6)
    net.save(tmp_path / "net.json")
    for source in (net, tmp_path / "net.json", nx.path_graph(6), "ring:6"):
        env = gym.make(CONTROL, network=source, disturbance=w, horizon=2)
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert again.unwrapped.network == env.unwrapped.network
        episodes = [play(each, load_policy("minimax", each), seed=0)[0] for each in (env, again)]
        assert np.array_equal(*episodes)
    plain = gym.make(CONTROL, network="ring:6").spec
    assert EnvSpec.from_json(plain.to_json()) == plain
