"""A deployed controller gives the flows of the environment's closed loop, from the measured levels alone."""

import gc
import pickle
import tracemalloc
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from dense import CONTROL, hinf_law

import dmac_gym
from dmac_gym import Network, deploy, guarded, linear, load_network, load_policy
from dmac_gym._support.checks import Notice
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASKS

pytestmark = pytest.mark.filterwarnings("ignore:the (guard|shield) promises nothing")
SLOW, STEPS = load_network("tree:7", candidates="slow"), 30
TOWNS = Network([(0, 1), (1, 2)], [[0.7, 0.98], [0.5, 0.9], [0.7]], b=0.05, labels=["Lund", "Dalby", "Eslöv"])


class WithMemory:
    A, B, C, D = 0.5 * np.eye(7), np.eye(7), *[0.05 * hinf_law(SLOW, SLOW.highest)] * 2


def smoothing(nodes, edges, edge_index, state):
    state = 0.1 * edges[:, 1] + (0 if state is None else 0.5 * state)
    return state + edges[:, 3] + nodes[edge_index[0], 5], state


SOURCES = {"graph": dmac_gym.graph_policy(smoothing), "linear": linear(WithMemory)}
NAMES = [
    "minimax",
    "mpc",
    "learned",
    "learned-robust",
    "minimax-shielded",
    "damped-pooled",
    "minimax-guarded",
]


def closed_loop(source, network=SLOW, pumps=lambda t, flows: flows, **rules):
    """Each step's measured levels, the flows that the policy chose, and the inflow of the step before."""
    env = gym.make(CONTROL, network=network, horizon=STEPS, disturbance="sine", **rules)
    policy, seen, state = load_policy(source, env), env.reset(seed=3)[0], None
    for t in range(STEPS):
        flows, state = policy.predict(seen, state, np.array([t == 0]))
        yield (
            env.unwrapped.tell("measured")[0].copy(),
            flows.clip(-env.unwrapped.rules.limit, env.unwrapped.rules.limit),
            seen[:, 2],
        )
        seen = env.step(pumps(t, flows))[0]


def assert_same(source, task):
    levels, flows, _ = zip(*closed_loop(source, **TASKS[task].flaws), strict=True)
    live = deploy(source, "tree:7", task=task, horizon=STEPS, initial_std=1)
    for _ in ("at first", "after a reset"):
        assert np.array([live.step(x) for x in levels]) == pytest.approx(np.array(flows), rel=1e-4, abs=1e-5)
        with pytest.raises(ValueError, match="horizon of 30 steps is over"):
            live.step(levels[0])
        live.reset()
    assert np.abs(flows).max() > 0.01


@pytest.mark.parametrize("task", BENCHMARK_TASKS)
@pytest.mark.parametrize("name", [*NAMES, *SOURCES])
def test_its_flows_are_those_of_the_closed_loop(name, task):
    assert_same(SOURCES.get(name, name), task)


@pytest.mark.slow
@pytest.mark.parametrize("task", BENCHMARK_TASKS)
def test_so_are_a_stable_baselines_models(task):
    ppo = pytest.importorskip("stable_baselines3").PPO
    for env in (gym.make(f"dmac_gym/{task}"), dmac_gym.learning.EdgeVecEnv(task, 1)):
        model = ppo("MlpPolicy", env, seed=0, policy_kwargs={"ortho_init": False})
        assert_same(model, task)
    assert_same(guarded(model), task)


@pytest.mark.parametrize("name", ["minimax", "mpc", "learned-robust", "mpc-guarded"])
def test_it_takes_in_the_flows_that_were_applied(name, recwarn):
    def pumps(t, flows):
        return flows * (t % 5 > 0)

    live, applied = deploy(name, SLOW, horizon=STEPS), None
    for t, (levels, flows, _) in enumerate(closed_loop(name, pumps=pumps)):
        assert live.step(levels, applied) == pytest.approx(flows, rel=1e-4, abs=1e-5)
        applied = pumps(t, flows)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_guard_that_was_not_obeyed_says_so_and_plays_the_fallback_until_its_debt_is_paid(delay):
    live = deploy(guarded(lambda obs: np.zeros(2)), TOWNS, delay=delay)
    A, B = TOWNS.matrices(TOWNS.highest)
    x, queue, changed = np.zeros(3), [np.zeros(2)] * delay, []
    live.step(x)
    with pytest.warns(Notice, match="promise may be void"):
        queue.append(live.step(x := B @ [8, 0], applied=[8, 0]))
    for t in range(300):
        queue.append(live.step(x := A @ x + B @ queue.pop(0) + [0.5 * (t > 20), 0.5 * (t > 20), 0]))
        changed.append(live.changed)
    assert min(changed[:20]) == 1 and min(changed) == 0 and 0 < live.promise < 1


def test_a_bad_input_is_refused_by_name_and_changes_nothing():
    live, twin = deploy("mpc-guarded", TOWNS, delay=1), deploy("mpc-guarded", TOWNS, delay=1)
    refused = {
        "Eslöv": {"Lund": 1, "Dalby": 2},
        "Malmö": {"Lund": 1, "Dalby": 2, "Eslöv": 3, "Malmö": 4},
        "'Dalby'.* is nan": [1, np.nan, 3],
        "'Lund'.* is nan": {"Lund": None, "Dalby": 2, "Eslöv": 3},
        "'Eslöv'.* is inf": [1, 2, np.inf],
        r"shape \(2,\)": [1, 2],
    }
    for t, levels in enumerate(np.random.default_rng(0).normal(size=(5, 3))):
        for message, bad in refused.items():
            with pytest.raises(ValueError, match=message):
                live.step(bad)
        for bad in ([np.nan, 0], [1, 2, 3]):
            with pytest.raises(ValueError, match="applied"):
                live.step(levels, bad)
        by_label = pd.Series(levels, TOWNS.labels)[::-1]
        assert np.array_equal(live.step(by_label if t % 2 else dict(by_label)), twin.step(levels))


@pytest.mark.parametrize("name", ["hinf", "lqr", "mpc-oracle", "lqr-guarded"])
def test_a_controller_that_is_told_the_truth_is_refused(name):
    with pytest.raises(ValueError, match="told the true leaks"):
        deploy(name, TOWNS)


def test_so_is_a_users_own_when_it_reads_the_truth():
    class Peeking:
        def __init__(self, env):
            self.env = env

        def predict(self, observation, *_, **__):
            return self.env.unwrapped.a[:2], None

    with pytest.raises(ValueError, match="reads 'a', so it is told the true leaks"):
        deploy(Peeking, TOWNS).step([1, 2, 3])


@pytest.mark.parametrize("name", ["mpc", "learned-robust-guarded"])
def test_with_no_horizon_it_has_no_end_and_its_memory_does_not_grow(name):
    live, levels, held = deploy(name, TOWNS, delay=1), np.random.default_rng(0).normal(size=(300, 3)), []
    live.step(levels[0])
    tracemalloc.start()
    for _ in range(3):
        assert all(np.abs(live.step(x)).max() > 0 for x in levels)
        gc.collect()
        # Python's bounded cache of attribute names slowly fills with the short strings that Numba looks up.
        # Whatever kept a value from each step would need a larger block to hold them.
        held.append(sum(each.size for each in tracemalloc.take_snapshot().traces if each.size > 64))
    tracemalloc.stop()
    assert held[2] - held[1] < 4 * len(levels)


@pytest.mark.parametrize("name", ["minimax", "damped", "robust", "cautious"])
def test_each_tank_needs_only_its_own_past(name):
    tanks = [pickle.loads(pickle.dumps(deploy(name, TOWNS).node(label))) for label in TOWNS.labels]
    for _ in ("at first", "after a reset"):
        for levels, flows, inflows in closed_loop(name, TOWNS, delay=2, sensor_noise=0.3):
            potentials = np.array(
                [tank.step(*own) for tank, *own in zip(tanks, levels, inflows, strict=True)]
            )
            assert -TOWNS.b * np.diff(potentials) == pytest.approx(flows, rel=1e-4, abs=1e-5)
        for tank in tanks:
            tank.reset()


def test_a_node_is_refused_where_there_is_none():
    for name in ("robust-lqr", "mpc", "minimax-guarded"):
        with pytest.raises(ValueError, match="not a potential of each tank's own past"):
            deploy(name, TOWNS).node("Lund")
    with pytest.raises(ValueError, match="no node 'Malmö'"):
        deploy("minimax", TOWNS).node("Malmö")
    for own in ((np.nan, 0), (0, np.nan)):
        with pytest.raises(ValueError, match="'Dalby'"):
            deploy("minimax", TOWNS).node("Dalby").step(*own)


def test_a_model_that_was_trained_under_a_flaw_asks_about_the_plant():
    model = guarded(dmac_gym.task_policy(lambda observation: [0] * 6, gym.make("dmac_gym/Delay-v1")))
    scenario = dmac_gym.Scenario(SLOW.highest, np.ones((5, 7)))
    for call in (partial(deploy, model, SLOW), partial(dmac_gym.replay, SLOW, model, scenario)):
        with pytest.warns(Notice, match="trained on Delay-v1, and now expects a plant without flaws"):
            call()
        with warnings.catch_warnings(action="error"):
            call(task="Mixed-v1"), call(delay=0)
