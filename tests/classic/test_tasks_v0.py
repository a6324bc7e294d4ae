"""The tasks' units and rewards, against the formulas of docs/classic.md and the true cost."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, input_matrix, play, random_network
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

from dmac_gym import analysis, envs, load_network, load_policy
from dmac_gym.classic.regret import Regret
from dmac_gym.game.game import Game, ResetOptions
from dmac_gym.game.rules import Rules
from dmac_gym.policies.players import make_opponent
from dmac_gym.tasks.match import Match

FLAWS = {
    "Noise": {},
    "Mixed": {},
    "Sensor": {"sensor_noise": 0.5},
    "Delay": {"delay": 3},
    "Limit": {"flow_limit": 0.5},
    "Drift": {"drift": 0.05},
}
TASKS = [*FLAWS, "Attack"]
NET = random_network(3, nodes=5, models=3)
EACH = [{}, {"sensor_noise": 0.4}, {"delay": 3}, {"flow_limit": 0.3}, {"drift": 0.3}]
ALL = {name: value for flaw in EACH for name, value in flaw.items()}


def make(task, **arguments):
    return gym.make(f"dmac_gym/{task}-v0", **arguments)


@pytest.mark.parametrize("task", TASKS)
def test_gymnasiums_checker_passes_without_a_warning(task):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(task).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("task", TASKS)
def test_stable_baselines_checker_passes_without_a_warning(task):
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings(action="error"):
        env_checker.check_env(make(task))


@pytest.mark.slow
@pytest.mark.parametrize("task", FLAWS)
def test_a_task_is_the_game_in_other_units(task):
    env = make(task, network=NET, disturbance="step")
    game = gym.make(CONTROL, network=NET, disturbance="step", initial_std=0, **FLAWS[task])
    seen, local = env.reset(seed=4)[0], game.reset(seed=4)[0]
    for action in np.random.default_rng(0).uniform(-1.5, 1.5, (100, NET.n_edges)):  # outside the box too
        x, previous, inflow, _, kept = local[:, :5].astype(float).T
        scale = max(0.1**0.5, np.abs(x / (1 - kept)).max())
        unit = min(NET.b * scale, FLAWS[task].get("flow_limit", np.inf))
        columns = [
            NET.b * x / (1 - kept) / unit,
            x / max(0.1**0.5, np.abs(x).max()) / 3,
            (x - kept * previous - inflow) / (1 - kept) / scale / 3,
        ]
        in_transit = game.unwrapped.in_transit.ravel() / unit
        expected = np.r_[np.transpose(columns).ravel(), np.log(scale / 0.1**0.5) / 2 - 1, in_transit]
        assert seen == pytest.approx(expected.clip(-5, 5), abs=1e-5)
        assert env.unwrapped.unit == pytest.approx([unit])
        seen, _, _, truncated, info = env.step(action)
        local, _, _, game_over, truth = game.step(action * unit)
        assert (info, truncated) == (pytest.approx(truth, rel=1e-6), game_over)
    assert truncated


def test_mixed_draws_each_disturbance():
    env = gym.make_vec("dmac_gym/Mixed-v0", 300, horizon=3)
    env.reset(seed=0)
    energy = np.array([env.step(np.zeros((300, 6)))[4]["energy"] for _ in range(3)])
    change = np.abs(np.diff(energy, axis=0)).max(axis=0)
    assert 75 < (change == 0).sum() < 125  # step
    assert np.bincount(env.unwrapped._match.opponent.drawn).min() > 75
    assert energy.mean() == pytest.approx(0.7, rel=0.1)


def regret_and_cost(disturbance, flaws, gain, copies=1, horizon=25):
    """Under a policy with some feedback and some dither: the regret before it is weighted, and the cost."""
    game = Game(NET, copies, Rules(horizon=horizon, initial_std=0, **flaws))
    game.seed({k: k for k in range(copies)})
    match, plant, rng = (
        Match(game, None, "controller"),
        game.plant,
        np.random.default_rng(1),
    )
    match.opponent = make_opponent(game, "controller", disturbance)
    match.reset(game.all_copies, ResetOptions())
    size = 1e3  # above any price, so that all steps weigh the same
    regret, totals = Regret(game, size * flaws.get("flow_limit", size)), np.zeros((2, copies))
    for k in range(copies):
        regret.plan(k, match.opponent.forecast(k))
    a, w = [], []
    for _ in range(horizon):
        u = gain * (rng.normal(0, 0.1, (copies, NET.n_edges)) - plant.x @ input_matrix(NET))
        a.append(plant.a[0].copy())
        totals[0] += regret.of(u, np.full(copies, size), plant.everyone)[:, :-1].sum(axis=1)
        totals[1] += match.step(u, plant.everyone)[0].cost
        w.append(plant.last_w[0].copy())
    limits = {name: flaws[name] for name in ("delay", "flow_limit") if name in flaws}
    return *totals, analysis.hindsight_cost(NET, a, w, **limits)


@pytest.mark.parametrize("flaws", [*EACH, ALL], ids=" ".join)
@pytest.mark.parametrize("disturbance", ["step", "sine"])
def test_the_regrets_add_up_to_the_cost_less_the_plans(disturbance, flaws):
    regret, cost, optimum = np.array([np.hstack(regret_and_cost(disturbance, flaws, k)) for k in (0, 1, 4)]).T
    assert np.ptp(cost) > 0.02 * cost[0]
    assert cost - regret == pytest.approx([cost[0] - regret[0]] * 3, rel=1e-9)
    assert optimum[0] <= cost[0] - regret[0] <= 1.011 * optimum[0]


@pytest.mark.slow
@pytest.mark.parametrize("flaws", [{}, ALL], ids=" ".join)
def test_under_noise_they_do_so_on_average(flaws):
    (regret, cost, _), (_, idle, _) = (regret_and_cost("noise", flaws, k, copies=1500) for k in (6, 0))
    error = regret - (cost - idle)
    assert abs(error.mean()) < 3 * error.std() / 1500**0.5 < 0.2 * abs(regret.mean())


def test_the_reward_is_the_regret_in_the_actions_unit():
    env, B = make("Noise", network=NET, horizon=20), input_matrix(NET)
    env.reset(seed=0)
    for t, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (20, NET.n_edges))):
        a, x, (unit,) = env.unwrapped.a, env.unwrapped.x, env.unwrapped.unit
        weight, u = (1 - a ** (2 * (19 - t))) / (1 - a**2), action * unit
        regret = u @ u + weight @ ((a * x + B @ u) ** 2 - (a * x) ** 2)
        assert env.step(action)[1] == pytest.approx(-20 * regret / unit**2 / NET.n_edges)


@pytest.mark.slow
@pytest.mark.parametrize("task", FLAWS)
def test_returns_put_a_good_policy_above_the_baselines(task):
    env, returns, costs = gym.make_vec(f"dmac_gym/{task}-v0", 96), {}, {}
    for name in ("learned", "minimax", "zero"):
        policy, seen, returns[name], costs[name] = load_policy(name, env), env.reset(seed=0)[0], 0, 0
        for _ in range(100):
            seen, reward, _, _, info = env.step(policy.predict(seen)[0])
            returns[name], costs[name] = returns[name] + reward, costs[name] + info["cost"]
    for other in ("minimax", "zero"):
        assert (
            np.log(costs["learned"] / costs[other]).mean() < 0 < (returns["learned"] - returns[other]).mean()
        )


def test_the_attacks_return_is_the_cost_less_priced_energy_but_for_a_last_term():
    env, B = make("Attack", network=NET, controller="robust"), input_matrix(NET)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.5, 1, (100, NET.n_nodes))
    steps = [env.step(action) for action in actions]
    cost, energy = (sum(step[4][key] for step in steps) for key in ("cost", "energy"))
    a, x = env.unwrapped.a, env.unwrapped.x
    worth = np.linalg.eigvalsh(np.diag((1 - a) ** 2) + B @ B.T)[0]
    assert energy == pytest.approx(0.1 * (actions**2).sum())
    earned = worth * (cost + x @ (x / (1 - a))) - 0.7 * energy
    assert sum(step[1] for step in steps) == pytest.approx(0.3 * earned / 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("task", TASKS)
def test_a_vector_task_equals_separate_ones(task, mode):
    name, rules = f"dmac_gym/{task}-v0", {"network": NET, "horizon": 6}
    native = gym.make_vec(name, 4, autoreset_mode=mode, **rules)
    separate = gym.make_vec(name, 4, "sync", {"autoreset_mode": mode}, **rules)
    assert np.array_equal(native.reset(seed=2)[0], separate.reset(seed=2)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, *native.action_space.shape)):
        for ours, theirs in zip(native.step(actions)[:4], separate.step(actions)[:4], strict=True):
            assert ours == pytest.approx(theirs)


def test_a_time_limit_gives_a_task_and_its_vector_form_the_same_rewards():
    id_, actions = "dmac_gym/Mixed-v0", np.random.default_rng(0).uniform(-1, 1, (20, 6))
    single, short = gym.make(id_, max_episode_steps=20), gym.make(id_, horizon=20)
    vector = gym.make_vec(id_, 1, max_episode_steps=20)
    for seed in range(3):
        single.reset(seed=seed), short.reset(seed=seed), vector.reset(seed=seed)
        for action in actions:
            assert single.step(action)[1] == short.step(action)[1] == vector.step(action[None])[1][0]


@pytest.mark.parametrize("reward", ["local", "team"])
def test_agents_on_edges_play_the_same_task(reward):
    whole = make("Delay", network=NET)
    agents = envs.edge_env(NET, task="Delay", **({"reward": "team"} if reward == "team" else {}))
    whole.reset(seed=1), agents.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (20, NET.n_edges)):
        seen, earned, *_ = whole.step(action)
        each, rewards, *_ = agents.step(dict(zip(agents.agents, action[:, None], strict=True)))
        nodes, in_transit = seen[:15].reshape(5, 3), seen[16:].reshape(3, -1)
        for edge, (source, target) in enumerate(NET.edges):
            expected = np.r_[nodes[source], nodes[target], seen[15], in_transit[:, edge]]
            assert np.array_equal(each[f"edge_{edge}"], expected)
        assert np.mean(list(rewards.values())) == pytest.approx(earned)
        assert (np.ptp(list(rewards.values())) == 0) == (reward == "team")
    parallel_api_test(agents, 110)


@pytest.mark.slow
@pytest.mark.parametrize("task", FLAWS)
@pytest.mark.parametrize("name", ["minimax", "hinf", "learned"])
def test_a_baseline_plays_a_task_as_it_plays_the_game(task, name):
    env = make(task, disturbance="step")
    game = gym.make(CONTROL, network="tree:7", disturbance="step", initial_std=0, **FLAWS[task])
    ours, theirs = (play(each, load_policy(name, each), seed=3)[3] for each in (env, game))
    assert [info["cost"] for info in ours] == pytest.approx([info["cost"] for info in theirs], rel=1e-4)


def test_a_baseline_refuses_an_observation_of_another_environment():
    env, other = make("Noise"), make("Noise")
    env.reset(seed=0), other.reset(seed=0)
    with pytest.raises(ValueError, match="not that one's latest"):
        load_policy("minimax", env).predict(other.step(np.zeros(6))[0])


@pytest.mark.slow
def test_the_shield_filters_a_tasks_flows_and_the_reward_is_for_those():
    bare, safe = make("Noise"), envs.ShieldAction(make("Noise"))
    bare.reset(seed=0), safe.reset(seed=0)
    assert bare.step(np.ones(6))[1] < 0 == safe.step(np.ones(6))[1]  # at rest, no flow is affordable
    infos = [safe.step(np.full(6, 30.0))[4] for _ in range(99)]
    gain = np.sqrt(sum(info["cost"] for info in infos) / sum(info["energy"] for info in infos))
    assert gain <= analysis.certified_upper_bound("tree:7", controller="robust")


def test_a_copy_goes_on_as_the_original_does():
    env = make("Drift", network=load_network("ring:4"))
    env.reset(seed=0), env.step(np.ones(4))
    copy, again = (
        pickle.loads(pickle.dumps(env)),
        gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())),
    )
    again.reset(seed=0), again.step(np.ones(4))
    assert env.step(np.ones(4))[1] == copy.step(np.ones(4))[1] == again.step(np.ones(4))[1]


@pytest.mark.parametrize(
    ("making", "message"),
    [
        (lambda: make("Noise", gamma=0.99), "unexpected keyword argument 'gamma'"),
        (lambda: make("Noise", controller="zero"), "you play that side"),
        (lambda: make("Limit", flow_limit=0), "nothing to choose"),
        (lambda: make("Delay", delay=0.5), "delay"),
        (lambda: make("Delay", delay=99), "no flow moves a level"),
        (lambda: make("Mixed", disturbance=["noise", "stepp"]), "stepp"),
        (lambda: make("Noise", network="tree:2000", horizon=100_000), "shorter horizon"),
        (lambda: envs.edge_env(task="Attack"), "no agent per edge"),
        (lambda: envs.edge_env(task="Nois"), "Noise"),
    ],
)
def test_bad_input_is_named(making, message):
    with pytest.raises((TypeError, ValueError), match=message):
        making()
