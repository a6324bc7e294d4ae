"""An attack checks a user's policy as scoring does, and is not fooled by one that mixes episodes."""

import warnings

import numpy as np
import pytest
from dense import hinf_law

import dmac_gym
from dmac_gym import analysis, graph_policy, load_network
from dmac_gym._support.checks import Notice

NET = load_network("path:3", candidates="slow")
LAW = 0.3 * hinf_law(NET, NET.highest)
BOTH = pytest.mark.parametrize("objective", ["score", "gain"])


def attack(controller, objective):
    found = analysis.attack(NET, controller, objective=objective, horizon=10, iterations=6)
    return found, found.score or found.gain


class Smoothed:
    """It keeps its memory where it should not."""

    def __init__(self, env=None):
        self.mean = 0

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.mean = 0.9 * self.mean + 0.1 * observation[..., 0]
        return self.mean @ LAW.T, None


class Proper:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        mean = 0.9 * (0 if state is None else state) + 0.1 * observation[..., 0]
        return mean @ LAW.T, mean


def smoothing():
    memory = Smoothed()
    return lambda observation: memory.predict(observation)[0]


def dithering():
    rng = np.random.default_rng(0)
    return lambda observation: LAW @ observation[:, 0] + rng.normal(0, 0.1, 2)


def pooling(nodes, edges, edge_index, state, batch=None):
    batch = np.zeros(len(nodes), int) if batch is None else batch
    size = np.bincount(batch, np.abs(nodes[:, 0])) / np.bincount(batch)
    return 5 * size[batch[edge_index[0]]] * edges[:, 1], None


@BOTH
@pytest.mark.parametrize("make", [smoothing, dithering])
def test_a_hidden_memory_or_chance_is_marked(make, objective):
    with pytest.warns(Notice, match="does not repeat an episode that it plays alone"):
        found, _ = attack(make(), objective)
    assert found.unsteady and not found.mixes and "unsteady=True" in repr(found)


@BOTH
def test_a_class_with_its_memory_on_self_is_made_anew_for_each_batch(objective):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*does not repeat")
        (found, figure), (_, proper) = attack(Smoothed, objective), attack(Proper(), objective)
    assert figure == pytest.approx(proper, rel=1e-4) and not found.unsteady


@pytest.mark.slow
@BOTH
def test_a_policy_that_pools_over_the_batch_is_attacked_one_episode_at_a_time(objective):
    with pytest.warns(Notice, match="lets the episodes of a batch affect each other"):
        found, figure = attack(graph_policy(lambda *graph: pooling(*graph)), objective)
    apart, proper = attack(graph_policy(pooling), objective)
    assert found.mixes and not apart.mixes and figure == pytest.approx(proper, rel=1e-3)


def test_a_comparison_with_an_attack_carries_the_doubt():
    with pytest.warns(Notice, match="does not repeat"):
        result = dmac_gym.compare(NET, dithering(), "step", episodes=2, horizon=3, attack=True)
    assert "does not repeat" in " ".join(str(result).split()) and result.attacks[0].gain > 0
