"""Each policy here has a reach that is known by construction."""

import csv
import json
import math
from functools import partial

import numpy as np
import pytest

import dmac_gym
from dmac_gym import benchmark, graph_policy, shielded, task_policy
from dmac_gym._support.checks import Notice
from dmac_gym.analysis import reach
from dmac_gym.analysis.reach import reach_anywhere
from dmac_gym.envs import edge_env
from dmac_gym.game.rules import Rules
from dmac_gym.policies.sources import policy_source


class Smoothing:
    """Flows go down a potential, which is the levels after `hops` rounds of sharing with the neighbours."""

    def __init__(self, env, hops, change=lambda potential, state: (potential, None)):
        self.B, self.change = env.network.input_matrix.toarray(), change
        self.sharing = np.linalg.matrix_power(np.eye(len(self.B)) - 20 * self.B @ self.B.T, hops)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        potential, state = self.change(observation[..., 0] @ self.sharing, state)
        return -potential @ self.B, state


def smoothing(hops, *change):
    return lambda env: Smoothing(env, hops, *change)


def three_rounds():
    def act(nodes, edges, edge_index, state):
        (source, target), flows = edge_index, edges[:, 1]
        for _ in range(3):
            net = np.bincount(target, flows, len(nodes)) - np.bincount(source, flows, len(nodes))
            flows = flows + 0.2 * (net[source] - net[target])
        return 0.2 * flows, None

    return graph_policy(act)


def on_the_tasks_network(hops):
    network = dmac_gym.load_network("tree:7", candidates="slow")
    return Smoothing(type("Env", (), {"network": network}), hops)


@pytest.mark.parametrize("hops", [0, 1, 3, 6])
def test_it_counts_the_rounds_of_messages(hops):
    assert reach(smoothing(hops)) == hops


@pytest.mark.slow
def test_the_whole_network_is_as_far_as_that_network_goes():
    assert [reach(on_the_tasks_network(hops), network="tree:7") for hops in (2, 3)] == [2, math.inf]
    assert reach(smoothing(3), network="grid:6x6") == 3
    assert reach("minimax", network="path:2") == 0
    with pytest.raises(ValueError, match="cannot play on path:16, give its network="):
        reach(on_the_tasks_network(2))


def test_a_level_that_counts_only_a_step_later_adds_no_reach():
    def delayed(potential, earlier):
        return potential + (0 if earlier is None else earlier[:, ::-1] / 2), potential

    assert reach(smoothing(1, delayed)) == 1


@pytest.mark.slow
def test_the_local_shield_adds_a_hop_and_the_pooled_one_reads_every_level():
    assert [reach(shielded(smoothing(hops))) for hops in (0, 2)] == [1, 3]
    assert reach(shielded("zero", pooled=True)) == math.inf


@pytest.mark.parametrize("when", [lambda size, t: size > 50, lambda size, t: t > 60], ids=["rough", "late"])
def test_a_policy_that_looks_far_only_at_times_is_seen_to(when):
    def sometimes(potential, t):
        far = when(np.abs(potential).max(axis=1, keepdims=True), t or 0)
        return potential + far * potential[:, ::-1] / 2, (t or 0) + 1

    assert reach(smoothing(0, sometimes)) == math.inf


def test_rounding_is_no_dependence():
    rng = np.random.default_rng(0)

    def rounded(potential, state):
        by_place, by_chance = 1e-3 * np.arange(len(potential))[:, None], 1e-7 * rng.random(potential.shape)
        return potential * (1 + by_place + by_chance), None

    assert reach(smoothing(1, rounded)) == 1


@pytest.mark.slow
def test_episodes_that_affect_each_other_are_played_alone():
    def mixing(potential, state):
        return potential + potential.mean(axis=0), None

    assert reach(smoothing(1, mixing)) == 1


def test_an_unstable_policy_has_the_reach_of_its_first_steps():
    assert reach(smoothing(2, lambda potential, state: (1e3 * potential, None))) == 2


def jittery(rng):
    return smoothing(0, lambda potential, state: (potential * rng.uniform(0.9, 1, potential.shape), None))


def test_a_random_policy_is_said_to_be():
    with pytest.warns(Notice, match="is random"):
        assert math.isnan(reach(jittery(np.random.default_rng(0))))


@pytest.mark.slow
def test_the_benchmark_gives_each_rows_reach_and_ranks_by_it(tmp_path):
    policies = {"near": smoothing(0), "three": three_rounds(), "tied": on_the_tasks_network(3)}
    policies |= {"two": on_the_tasks_network(2), "random": jittery(np.random.default_rng(0))}
    result = benchmark(policies, tasks="Delay-v1", out=tmp_path)
    known = {"near": 0, "three": 3, "tied": math.inf, "two": 2, "minimax": 0, "learned-graph": 1}
    assert {name: result[name].reach for name in known} == known
    stored = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    lines = [*csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines())]
    for rows, key in ((stored, "name"), (lines, "controller")):
        found = {row[key]: str(row["reach"]) for row in rows}
        assert [found[name] for name in ("two", "mpc", "random")] == ["2", "inf", "nan"]
    assert next(line for line in result.to_markdown().splitlines() if "| mpc |" in line).endswith("| all |")
    verdicts = {each.split()[0]: each for each in " ".join(str(result).split()).split("> ")}
    local = [result[name] for name in ("zero", "minimax", "damped", "cautious", "learned", "learned-noise")]
    rank, best = 1 + sum(row.score > result["near"].score for row in local), result["learned"]
    assert f"ranks {rank} of 7, and loses to learned ({best.score:.3f})" in verdicts["near"]
    assert "loses to learned-robust" in verdicts["two"]
    assert "its reach is not known" in verdicts["random"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:reusing")
def test_a_training_has_its_farthest_policys_reach_and_reuse_keeps_it(tmp_path):
    def learn(env, seed):
        return smoothing(seed + bool(env.unwrapped.rules.delay))

    run = partial(benchmark, tasks=["Mixed-v1", "Delay-v1"], out=tmp_path)
    assert [run(train=learn, seeds=2).reach for _ in range(2)] == [2, 2]
    assert run(smoothing(2)).reach == run(smoothing(2), tasks="Delay-v1").reach == 2


def downhill(network):
    source, target = network.edges.T
    return lambda obs: 0.4 * (obs[source, 0] - obs[target, 0])


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["tree:16", "star:16"])
def test_a_policy_whose_shapes_happen_to_fit_the_long_path_is_probed_on_its_own_network(spec):
    network = dmac_gym.load_network(spec, candidates="slow")
    made = Smoothing(type("Env", (), {"network": network}), 0)
    for policy in (downhill(network), made, lambda env: made):
        assert reach_anywhere(policy_source(policy), network, Rules(gamma=0)) == 0
    with pytest.warns(Notice, match="probed on path:16; .* give its network="):
        reach(downhill(network))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")
def test_a_policy_for_any_network_is_probed_on_the_long_path():
    # On the star, a reach of 1 would cross the whole network.
    star = dmac_gym.load_network("star:5", candidates="slow")
    per_edge = task_policy(lambda row: 0.2 * row[..., 27], edge_env("path:2", task="Mixed-v1"))
    for policy, hops in [("learned-graph", 1), ("zero-shielded", 1), (shielded(per_edge), 1)]:
        assert reach_anywhere(policy_source(policy), star, Rules(gamma=0)) == reach(policy) == hops
