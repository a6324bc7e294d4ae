"""The -v1 tasks, against the formulas of docs/tasks.md and an optimum that is solved apart."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, input_matrix, play, random_network
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from scipy.optimize import lsq_linear

from dmac_gym import (
    analysis,
    benchmark,
    compare,
    envs,
    load_network,
    load_policy,
    recording,
    shielded,
    task_policy,
)
from dmac_gym.tasks.v1 import LocalUnits

FLAWS = {
    "Mixed-v1": {},
    "Sensor-v1": {"sensor_noise": 1},
    "Delay-v1": {"delay": 8},
    "Limit-v1": {"flow_limit": 2},
    "Drift-v1": {"drift": 0.02},
    "Flawed-v1": {"sensor_noise": 0.5, "delay": 4, "flow_limit": 4, "drift": 0.01},
}
SLOW, NET = load_network("tree:7", candidates="slow"), random_network(3, nodes=5, models=3)
each_task = pytest.mark.parametrize("task", FLAWS)


def make(task, **arguments):
    return gym.make(f"dmac_gym/{task}", **arguments)


def dense_optimum(net, a, w, delay=0, flow_limit=np.inf, **_):
    """Bounded least squares in the flows of the steps from `delay` on."""
    steps, B, E = len(w), input_matrix(net), net.n_edges
    free, response, frees, responses = np.zeros(net.n_nodes), np.zeros((net.n_nodes, steps * E)), [], []
    for t in range(steps - 1):
        free, response = a[t] * free + w[t], a[t][:, None] * response + B @ np.eye(E, steps * E, t * E)
        frees.append(free), responses.append(response[:, delay * E :])
    matrix = np.vstack([*responses, np.eye((steps - delay) * E)])
    target = np.r_[-np.concatenate(frees), np.zeros(matrix.shape[1])]
    return 2 * lsq_linear(matrix, target, (-flow_limit, flow_limit), "bvls").cost


@each_task
def test_gymnasiums_checker_passes_without_a_warning(task):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(task).unwrapped, skip_render_check=True)
    assert make(task).observation_space == make("Mixed-v1").observation_space
    assert make(task).unwrapped.network == SLOW


@each_task
def test_stable_baselines_checker_passes_without_a_warning(task):
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings(action="error"):
        env_checker.check_env(make(task))


@pytest.mark.slow
@each_task
@pytest.mark.parametrize("disturbance", ["noise", "step", "sine"])
def test_a_return_is_one_less_the_cost_over_the_optimum(task, disturbance):
    """The pushes are read off the true levels, and the second episode shows that no draw was used up."""
    rules = {"horizon": 22, "power": 3.0} | ({"drift": 0.3} if "drift" in FLAWS[task] else {})
    env, rng = make(task, disturbance=disturbance, **rules).unwrapped, np.random.default_rng(0)
    env.reset(seed=1)
    for size in (0.2, 3):
        a, w, sent, earned, cost = [], [], [np.zeros(6)] * env.delay, 0, 0
        for t, action in enumerate(rng.uniform(-size, size, (22, 6))):
            a.append(env.a)
            x = env.x
            sent.append(np.clip(action * env.unit, -env.rules.limit, env.rules.limit))
            _, reward, terminated, truncated, _ = env.step(action)
            w.append(env.x - a[-1] * x - input_matrix(SLOW) @ sent[t])
            earned, cost = earned + reward, cost + x @ x + sent[t] @ sent[t]
            assert (terminated, truncated) == (t == 21, False)
        assert 1 - earned == pytest.approx(cost / dense_optimum(SLOW, a, w, **FLAWS[task]), rel=2e-6)
        env.reset()


@pytest.mark.slow
@each_task
def test_the_rows_and_the_unit_follow_their_formulas(task):
    flaws, B, root = FLAWS[task], input_matrix(NET), 0.3**0.5
    env = make(task, network=NET, disturbance="step", power=0.3, horizon=30).unwrapped
    game = gym.make(CONTROL, network=NET, disturbance="step", initial_std=0, power=0.3, horizon=30, **flaws)
    seen, local, last = env.reset(seed=4)[0], game.reset(seed=4)[0], np.zeros(NET.n_edges)
    (source, target), limit = env.edge_index, flaws.get("flow_limit", np.inf)

    def q(v):
        return np.arcsinh(v / root) / 10

    def slowness(a):
        return (-np.log10(1 - a) - 1) / 2

    for t, action in enumerate(np.random.default_rng(0).uniform(-1.5, 1.5, (30, NET.n_edges))):
        y, previous, inflow, _, kept = local[:, :5].astype(float).T
        push = y - kept * previous - inflow
        pending = sum((kept**k * (B @ u) for k, u in enumerate(game.unwrapped.in_transit[::-1])), 0 * y)
        nodes = [
            q(y / 3),
            q(push),
            q(inflow),
            q(pending / 3),
            slowness(kept) / 5,
            np.exp(-(30 - t) / 10) / 10,
        ]
        nodes += [slowness(NET.lowest), slowness(NET.highest), NET.b * NET.degree**0.5]
        nodes += [
            5 * q(flaws.get("sensor_noise", 0)),
            flaws.get("delay", 0) / 10,
            1 / (1 + limit / (3 * root)),
        ]
        nodes += [flaws.get("drift", 0) ** 0.5]
        unit = np.minimum(np.sqrt(0.49 * (y[source] ** 2 + y[target] ** 2 + 0.3) + last**2), limit)
        slopes = [np.arcsinh(-B.T @ (v / (1 - kept)) / (2 * unit)) for v in (y, 3 * push, pending)]
        edges = [last / unit / 10, 1.5 * slopes[0], slopes[1] / 2, slopes[2] / 10, np.log(unit / root) / 10]
        for rows, columns in zip(env.graph(seen), (nodes, edges), strict=True):
            assert rows == pytest.approx(np.stack(np.broadcast_arrays(*columns), axis=1), abs=1e-5)
        assert env.unit == pytest.approx(unit)
        seen, *_, info = env.step(action)
        local, *_, truth = game.step(action * unit)
        last = np.clip(action * unit, -limit, limit)
        assert info == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("task", ["Mixed-v0", "Mixed-v1"])
def test_the_observation_holds_no_truth(task):
    """Two plants that have shown the same levels, for different reasons, look the same."""
    x, seen = np.random.default_rng(0).normal(size=(11, NET.n_nodes)), []
    x[0] = 0
    for a in (NET.lowest, NET.highest):
        env = make(task, network=NET, disturbance=x[1:] - a * x[:-1], horizon=10)
        env.reset(seed=0, options={"a": a})
        seen.append([env.step(np.zeros(NET.n_edges))[0] for _ in range(10)])
    assert np.array(seen[0]) == pytest.approx(np.array(seen[1]), abs=1e-6)


def test_a_row_depends_on_nothing_far_away():
    """A change at one end of a path travels by the units, one edge in a step at most."""
    w, rows = np.random.default_rng(0).normal(size=(6, 20)), []
    for kick in (0, 1000):
        w[:, -1] = kick
        env = make("Flawed-v1", network="path:20", disturbance=w, horizon=6, delay=1).unwrapped
        env.reset(seed=0)
        rows.append(env.graph(np.array([env.step(np.full(19, 0.5))[0] for _ in range(6)])))
    for calm, kicked in zip(*rows, strict=True):
        assert np.array_equal(calm[:, :12], kicked[:, :12])
        assert not np.allclose(calm[:, -1], kicked[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("network", ["tree:7", "star:300"])
@pytest.mark.parametrize("task", ["Mixed-v1", "Delay-v1"])
def test_no_corner_of_the_box_overflows(task, network):
    env = make(task, network=network, horizon=1500 if network == "tree:7" else 200).unwrapped
    env.reset(seed=0)
    for _ in range(env.horizon):
        uphill = np.where(np.diff(env.x[env.edge_index], axis=0)[0] >= 0, 1, -1)
        seen, reward, *_ = env.step(uphill)
        assert seen in env.observation_space and np.isfinite(reward)
    assert np.abs(env.x).max() > 100  # the policy is as bad as it is meant to be


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@each_task
def test_a_vector_task_equals_separate_ones(task, mode):
    name, rules = f"dmac_gym/{task}", {"network": NET, "horizon": 11}
    native = gym.make_vec(name, 4, autoreset_mode=mode, **rules)
    separate = gym.make_vec(name, 4, "sync", {"autoreset_mode": mode}, **rules)
    assert np.array_equal(native.reset(seed=2)[0], separate.reset(seed=2)[0])
    for t, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (40, *native.action_space.shape))):
        if t == 5:
            masked = (each.reset(options={"reset_mask": np.arange(4) == 1})[0] for each in (native, separate))
            assert np.array_equal(*masked)
        for ours, theirs in zip(native.step(actions)[:4], separate.step(actions)[:4], strict=True):
            assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("reward", ["local", "team"])
def test_agents_on_edges_play_the_same_task(reward):
    whole = make("Flawed-v1", network=NET, horizon=20).unwrapped
    agents = envs.edge_env(
        NET, task="Flawed-v1", horizon=20, **({"reward": "local"} if reward == "local" else {})
    )
    whole.reset(seed=1), agents.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (20, NET.n_edges)):
        seen, earned, ended, *_ = whole.step(action)
        each, rewards, terminated, *_ = agents.step(dict(zip(agents.agents, action[:, None], strict=True)))
        nodes, edges = whole.graph(seen)
        for edge, (source, target) in enumerate(NET.edges):
            assert np.array_equal(each[f"edge_{edge}"], np.r_[nodes[source], nodes[target], edges[edge]])
        assert (np.sum if reward == "local" else np.mean)([*rewards.values()]) == pytest.approx(earned)
        assert set(terminated.values()) == {ended}
    with pytest.warns(UserWarning, match="unknown reset option"):
        parallel_api_test(agents, 25)


def lively(env):
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    model.policy.action_net.weight.data *= 60
    return model


def scored(source, task):
    return compare(controllers=source, disturbances="sine", task=task, episodes=1).rows[0].mean_cost


def played(env, policy):
    return np.mean([info["cost"] for info in play(env, policy, seed=0)[3]]) / 7


@pytest.fixture(scope="module")
def model():
    return lively(make("Flawed-v1"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@each_task
def test_a_model_of_one_task_is_scored_as_it_plays_in_each(task, model, tmp_path):
    env = make(task, disturbance="sine")
    model.save(tmp_path / "model.zip")
    function = task_policy(lambda seen: model.predict(seen, deterministic=True)[0], make("Mixed-v1"))
    truth = played(env, model)
    assert truth != pytest.approx(scored("zero", task), rel=1e-3)
    for source in (model, tmp_path / "model.zip", function):
        assert scored(source, task) == pytest.approx(truth, rel=1e-5)
    assert load_policy(model, env) is model


def test_a_saved_model_that_lost_its_normaliser_says_so(tmp_path):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    lively(VecNormalize(make_vec_env(lambda: make("Mixed-v1")))).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="VecNormalize"):
        scored(tmp_path / "model.zip", "Mixed-v1")


@pytest.mark.slow
@each_task
@pytest.mark.parametrize("name", ["minimax", "lqr"])
def test_a_baseline_plays_a_task_as_it_plays_the_game(task, name):
    env = make(task, disturbance="sine")
    assert played(env, load_policy(name, env)) == pytest.approx(scored(name, task), rel=1e-4)


@pytest.mark.slow
def test_a_model_is_shielded_attacked_and_drawn(model):
    env = make("Mixed-v1", disturbance="sine", render_mode="rgb_array")
    assert played(envs.ShieldAction(env), model) == pytest.approx(
        scored(shielded(model), "Mixed-v1"), rel=1e-4
    )
    assert env.render().ndim == 3
    found = analysis.attack("tree:7", model, candidates="slow", horizon=12, iterations=3)
    infos = play(make("Mixed-v1", disturbance=found.w, horizon=12), model, options={"a": found.a})[3]
    assert sum(info["cost"] for info in infos) / found.energy == pytest.approx(found.gain**2, rel=1e-4)


@pytest.mark.parametrize("task", ["Mixed-v1", "Flawed-v1"])
@pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
def test_an_episode_in_a_dry_spell_is_charged_over_the_floor_and_no_other_is(task):
    demands = np.zeros((30, 7))
    demands[:12, 0] = 1e-3  # so faint that the optimum is far below the floor
    options = {"disturbance": recording(demands), "horizon": 10, "power": 0.2}
    copies = gym.make_vec(f"dmac_gym/{task}", 12, **options)
    copies.reset(seed=0)
    action, shares, dry = np.full((12, 6), 0.5), 0, []
    for _ in range(10):
        copies.step(action)
        shares += copies.edge_rewards("local").sum(axis=1)
    for seed, share in enumerate(shares):
        env = make(task, **options)
        env.reset(seed=seed)
        steps = [env.step(action[0]) for _ in range(10)]
        cost, total = sum(step[4]["cost"] for step in steps), sum(step[1] for step in steps)
        dry.append(not any(step[4]["energy"] for step in steps))
        assert total == pytest.approx(-cost / (7 * 10 * 0.2 / 10)) if dry[-1] else total < -1000 * cost
        assert share == pytest.approx(total)
    assert any(dry) and not all(dry)


def test_candidates_models_and_b_go_wherever_a_network_is_named(command):
    given = {"candidates": [0.5, 0.9], "b": 0.05}
    for options in (given, {"models": 3}):
        made = [make(id_, network="ring:4", **options).unwrapped for id_ in ("Mixed-v1", "Adversary-v0")]
        made += [gym.make_vec(CONTROL, network="ring:4", **options), envs.game_env("ring:4", **options)]
        made += [compare("ring:4", "zero", "step", episodes=1, horizon=2, **options)]
        assert [each.network for each in made] == [load_network("ring:4", **options)] * 5
    assert make("Mixed-v1", network=NET).unwrapped.network is NET
    assert "b = 0.0514" in command("compare", "--task", "Delay-v1", "--controller", "zero")[1]


@pytest.mark.parametrize(
    ("making", "message"),
    [
        (lambda: make("Mixed-v1", network="path:301", disturbance="flip"), "up to 300 nodes"),
        (
            lambda: make("Mixed-v1", network="path:301").unwrapped.set_opponent(["noise", "decoy"]),
            "300 nodes",
        ),
        (lambda: make("Mixed-v1", disturbance=np.full((100, 7), 1e153)).reset(), "range of a float"),
        (lambda: make("Mixed-v1", initial_std=1), "starts from rest"),
        (lambda: make("Mixed-v1").reset(options={"x0": np.ones(7)}), "starts from rest"),
        (lambda: make("Mixed-v1").unwrapped.graph(np.zeros(5)), r"shape \(5,\)"),
        (lambda: make("Mixed-v0").unwrapped.graph(np.zeros(22)), "use a -v1 task"),
    ],
)
def test_bad_input_is_named(making, message):
    with pytest.raises(ValueError, match=message):
        making()


class ClippedMpc:
    def __init__(self, env):
        self.env, self.mpc, self.units = env, load_policy("mpc", env), LocalUnits(env.network, env.rules)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        flows, state = self.mpc.predict(observation, state, episode_start)
        unit = self.units.observe(observation, self.env.tell("controller_known"))[1]
        return flows.clip(-unit, unit), state


@pytest.mark.slow
def test_the_best_flows_fit_the_box():
    result = benchmark(ClippedMpc)
    losses = [result["mpc"].scores[task] - score for task, score in result.scores.items()]
    assert 1e-4 < max(losses) <= 0.01
