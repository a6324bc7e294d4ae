"""A policy is loaded in one way, whether the user plays it or a game of ours does."""

import gymnasium as gym
import numpy as np
import pytest
from dense import from_rest, play

from dmac_gym import analysis, compare, load_network, load_policy
from dmac_gym.controllers.recurrent import RecurrentPolicy

NET = load_network("tree:7")
SOURCE, TARGET = NET.edges.T


def both_ways(policy):
    env = from_rest(NET, "step", horizon=10)
    by_hand = np.mean([info["cost"] for info in play(env, load_policy(policy, env), seed=0)[3]]) / 7
    return by_hand, compare(NET, policy, "step", episodes=1, horizon=10).rows[0].mean_cost


def downhill(observation):
    return 0.3 * (observation[..., SOURCE, 0] - observation[..., TARGET, 0])


class OfLevels:
    observation_space = from_rest(NET, "step", observation="levels").observation_space

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return 0.3 * (observation[..., SOURCE] - observation[..., TARGET]), None


class Rebinding:
    gain = 0

    def rebound(self, env):
        bound = Rebinding()
        bound.gain = env.unwrapped.network.n_nodes / 7
        return bound

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.gain * downhill(observation), None


@pytest.mark.parametrize("policy", [OfLevels(), Rebinding()])
def test_a_declared_shape_and_rebound_count_in_both(policy):
    assert both_ways(policy) == pytest.approx([both_ways(downhill)[0]] * 2)


def test_a_policy_of_the_levels_takes_them_alone_or_in_the_whole_observation():
    env = from_rest(NET, "step")
    env.reset(seed=0)
    whole = env.step(np.zeros(NET.n_edges))[0]
    policy = load_policy(OfLevels(), env)
    for seen in (whole, whole[:, 0], whole[None], whole[None, :, 0]):
        assert np.ravel(policy.predict(seen)[0]) == pytest.approx(downhill(whole))


class Vandal:
    def __init__(self, edits):
        self.edits = edits

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        flows = downhill(observation)
        if self.edits:
            observation[...], episode_start[...] = 0, True
        return flows, None


def test_a_policy_that_edits_its_observation_changes_nothing_for_the_attack():
    gains = [analysis.attack(NET, Vandal(edits), horizon=8, iterations=4).gain for edits in (False, True)]
    assert gains[0] == gains[1]


class Counting(RecurrentPolicy):
    def advance(self, observations, known, memory, copies, turn):
        count = 0 if memory is None else memory + 1
        return np.full((len(copies), 6), count / 100), count


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keeps_state", [True, False])
def test_a_memory_belongs_to_one_episode_of_one_copy(keeps_state):
    envs = gym.make_vec("dmac_gym/BufferNetwork-v0", 3, network=NET, horizon=6)
    policy, seen, state, counts = load_policy(Counting, envs), envs.reset(seed=0)[0], None, []
    for step in range(10):
        flows, state = policy.predict(seen, state if keeps_state else None)
        counts.append(np.round(100 * flows[:, 0]))
        seen = envs.step(flows)[0]
        if step == 1:
            seen = envs.reset(options={"reset_mask": np.array([False, True, False])})[0]
    assert np.transpose(counts).tolist() == [[*range(7), 0, 1, 2], [0, 1, *range(7), 0], [*range(7), 0, 1, 2]]


@pytest.mark.parametrize("initial_std", [0, 1])
def test_a_memory_on_a_bare_network_ends_with_its_episode(initial_std):
    env = gym.make("dmac_gym/BufferNetwork-v0", network=NET, horizon=4, initial_std=initial_std)
    policy = load_policy(Counting, NET)
    for seed in range(2):
        assert np.round(100 * play(env, policy, seed=seed)[1][:, 0]).tolist() == [0, 1, 2, 3]


def test_a_policy_that_reads_the_clock_refuses_another_environments_observation():
    env, other = from_rest(NET, "step"), from_rest(NET, "step")
    env.reset(seed=0), other.reset(seed=0)
    with pytest.raises(ValueError, match="not that one's latest"):
        load_policy(Counting, env).predict(other.step(np.zeros(6))[0])
