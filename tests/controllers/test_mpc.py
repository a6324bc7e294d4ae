"""Model-predictive control: its filters and its plans against dense ones, and the whole against `lqr`."""

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, from_rest, input_matrix, play, random_network
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from scipy.stats import norm

from dmac_gym import Network, compare, load_network, load_policy
from dmac_gym.analysis import hindsight_cost
from dmac_gym.controllers import MPC, filters, planner
from dmac_gym.controllers.filters import KINDS, FilterBank
from dmac_gym.game.rules import Rules

RAGGED = Network([[0, 1], [1, 2], [2, 3]], [[0.9], [0.3, 0.95], [0.2, 0.5, 0.8], np.linspace(0.1, 0.9, 12)])
SLOW = load_network("tree:7", candidates="slow")
FLAWED = {"sensor_noise": 0.5, "delay": 4, "flow_limit": 4, "drift": 0.01}


def cost_of(env, name, **reset):
    return sum(info["cost"] for info in play(env, load_policy(name, env), **reset)[3])


def dense_filters(bank, candidates, ys, inflows):
    """One node's interacting-multiple-model filter, by the textbook: weights, means, covariances, and F."""
    rules, kinds, count = bank.rules, bank.kinds, len(candidates)
    R, prior = rules.sensor_noise**2, np.tile(kinds[filters.PRIOR] / count, (count, 1))
    turns = [[[np.cos(f), np.sin(f)], [-np.sin(f), np.cos(f)]] for f in bank.frequencies]
    F = np.array([[block_diag(a, turn) for turn in turns] for a in candidates])
    F[..., 0, 1] = 1
    Q = kinds[[filters.X_NOISE, filters.W_NOISE, filters.W_NOISE]].T[..., None] * np.eye(3)
    first = np.c_[np.full(KINDS, rules.initial_std**2), kinds[filters.W_START], kinds[filters.W_START]]
    weights, mean, P = prior, np.zeros((count, KINDS, 3)), np.array([first[..., None] * np.eye(3)] * count)
    jumps = (1 - rules.drift) * np.eye(count) + rules.drift / count
    for t, (y, inflow) in enumerate(zip(ys, inflows, strict=True)):
        if t:
            mean, P = np.einsum("ckij,ckj->cki", F, mean) + np.r_[inflow, 0, 0], F @ P @ F.swapaxes(2, 3) + Q
        S = P[..., 0, 0] + R
        gain, likelihood = P[..., 0] / S[..., None], norm.pdf(y, mean[..., 0], np.sqrt(S))
        mean, P = mean + gain * (y - mean[..., :1]), P - gain[..., None] * P[..., None, 0, :]
        weights = weights * likelihood / (weights * likelihood).sum()
        weights = (1 - filters.REVIVAL) * weights + filters.REVIVAL * prior
        joint = jumps[..., None] * weights  # to, from, kind
        weights = joint.sum(axis=1)
        shares = joint / weights[:, None]
        mixed = np.einsum("dck,cki->dki", shares, mean)
        apart = mean - mixed[:, None]
        mean, P = mixed, np.einsum("dck,dckij->dkij", shares, P + apart[..., None] * apart[..., None, :])
    return weights, mean, P, F


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0, 0.1])
@pytest.mark.parametrize("sensor_noise", [0, 0.5])
@pytest.mark.parametrize("steps", [3, 25])
def test_filters_and_forecast_equal_dense_ones(steps, sensor_noise, drift):
    bank, rng = FilterBank(RAGGED, Rules(sensor_noise=sensor_noise, drift=drift)), np.random.default_rng(0)
    inflows, ys, x = rng.normal(0, 0.3, (steps, 4)), [], rng.uniform(-1, 1, 4)
    belief = None
    for t, inflow in enumerate(inflows):
        x = RAGGED.highest * x + inflow + 0.4 * np.sin(np.array([0, 0.1, 0.2, 0.4]) * t + 1) if t else x
        ys.append(x + sensor_noise * rng.uniform(-1, 1, 4))
        belief = bank.update(belief, ys[-1][None], inflow[None])
    rows = [row[:count] for row, count in zip(RAGGED.candidates, RAGGED.n_candidates, strict=True)]
    nodes = [dense_filters(bank, row, np.array(ys)[:, i], inflows[:, i]) for i, row in enumerate(rows)]
    # Under each hypothesis, the weights of each node's filters before they are made to sum to 1.
    alike = 3 * (np.minimum(np.arange(KINDS), 2) == np.arange(3)[:, None])
    groups = [np.ones(KINDS), *((1 - filters.EXCEPTIONS) * alike + filters.EXCEPTIONS)]
    odds = np.array([np.prod([(node[0] * group).sum() for node in nodes]) for group in groups])
    a, w = bank.forecast(belief, 10)
    for i, (weights, mean, P, F) in enumerate(nodes):
        dense = np.concatenate([weights[..., None], mean, P[..., *np.triu_indices(3)]], axis=2)
        assert belief[0, i, : len(F)] == pytest.approx(dense.swapaxes(1, 2), abs=1e-6)
        given = [weights * group / (weights * group).sum() for group in groups]
        weights, level = np.average(given, axis=0, weights=odds), 0
        assert a[0, i] == pytest.approx(weights.sum(axis=1) @ rows[i])
        for push in w[0, :, i]:
            mean, level = np.einsum("ckij,ckj->cki", F, mean), a[0, i] * level + push
            assert level == pytest.approx((weights * mean[..., 0]).sum(), abs=1e-3)


def dense_plan(net, a, w, in_transit, limit):
    """The flows that act after those in transit, for the levels that follow each row of w."""
    B, edges, delay = input_matrix(net), net.n_edges, len(in_transit)
    unknowns = edges * (len(w) - delay)
    by_flows, free, rows, offsets = np.zeros((net.n_nodes, unknowns)), 0, [], []
    for t, push in enumerate(w):
        by_flows, free = a[:, None] * by_flows, a * free + push
        if t < delay:
            free += B @ in_transit[t]
        else:
            by_flows += B @ np.eye(edges, unknowns, edges * (t - delay))
        rows.append(by_flows)
        offsets.append(free)
    matrix, target = np.vstack([*rows, np.eye(unknowns)]), -np.concatenate([*offsets, np.zeros(unknowns)])
    return lsq_linear(matrix, target, (-limit, limit), method="bvls", tol=1e-12).x.reshape(-1, edges)


@pytest.mark.slow
@pytest.mark.parametrize("warm", [None, 1, 1e300])
@pytest.mark.parametrize(("delay", "flow_limit"), [(0, None), (3, None), (0, 0.2), (3, 0.2)])
def test_plans_equal_a_dense_quadratic_programs(delay, flow_limit, warm, monkeypatch):
    monkeypatch.setattr(planner, "TOLERANCE", 1e-12)
    net, rng, t = random_network(1, 4), np.random.default_rng(0), np.array([0, 90, 98 - delay, 99 - delay])
    solver = planner.Planner(net, Rules(delay=delay, flow_limit=flow_limit))
    a, w = (
        np.array([net.highest, net.lowest] * 2),
        rng.normal(size=(4, solver.window, 4)) + np.r_[1, -1, 0, 2],
    )
    in_transit = rng.normal(size=(4, delay, net.n_edges))
    start = warm and warm * rng.normal(size=(4, planner.LOOKAHEAD, net.n_edges))
    plans = solver.replan(start, a, w.copy(), in_transit, t)
    for k, flows in enumerate([planner.LOOKAHEAD, 9 - delay, 1]):
        best = dense_plan(net, a[k], w[k, : delay + flows], in_transit[k], flow_limit or np.inf)
        assert plans[k, :flows] == pytest.approx(best, abs=1e-4)
        assert not plans[k, flows:].any()
    assert not plans[3].any()


def test_a_warm_start_needs_few_passes(monkeypatch):
    def cost():
        return compare(SLOW, "mpc", "step", episodes=2).rows[0].mean_cost

    converged = cost()
    monkeypatch.setattr(planner, "MAX_PASSES", 2)  # from no flow, that is one short step
    assert cost() < 1.1 * converged


def test_with_one_candidate_under_noise_it_becomes_lqr(monkeypatch):
    env = from_rest(Network(SLOW.edges, SLOW.highest[:, None], b=SLOW.b), "noise", horizon=250)
    lqr = load_policy("lqr", env)
    assert cost_of(env, "mpc", seed=0) == pytest.approx(cost_of(env, "lqr", seed=0), rel=0.02)
    # The flows themselves agree once the window and the tolerance no longer show.
    monkeypatch.setattr(planner, "LOOKAHEAD", 100)
    monkeypatch.setattr(planner, "TOLERANCE", 1e-9)
    observations, flows, _, _ = play(env, MPC(env), seed=0)
    assert flows[20:100] == pytest.approx(lqr.predict(observations[20:100])[0], abs=1e-3)


@pytest.mark.parametrize("rules", [{}, {"delay": 3, "flow_limit": 1, "sensor_noise": 1}])
@pytest.mark.parametrize("disturbance", ["step", "sine"])
def test_the_oracle_is_optimal_when_its_window_covers_the_episode(disturbance, rules):
    env = from_rest(SLOW, disturbance, horizon=40, **rules)
    cost, w = cost_of(env, "mpc-oracle", seed=0), env.unwrapped.tell("forecast")[0]
    limits = {name: rules[name] for name in rules.keys() - {"sensor_noise"}}
    assert cost == pytest.approx(hindsight_cost(SLOW, env.unwrapped.a, w, **limits), rel=2e-3)


@pytest.mark.parametrize("rules", [{}, FLAWED])
def test_it_ranks_between_damped_and_the_oracle(rules):
    rows = compare(SLOW, ["mpc-oracle", "mpc", "damped"], ["step", "sine"], episodes=4, **rules).rows
    for oracle, mpc, damped in (rows[:3], rows[3:]):
        assert oracle.mean_cost < mpc.mean_cost < damped.mean_cost


def test_it_is_told_no_truth():
    env = from_rest(SLOW, "step", horizon=20, **FLAWED)
    for name, truths in (("mpc", set()), ("mpc-oracle", {"a", "x", "forecast"})):
        policy = load_policy(name, env)
        play(env, policy, seed=0)
        assert policy.context.truths_read == truths


def test_a_bare_network_and_the_observations_give_the_same_flows():
    env = gym.make(CONTROL, network=SLOW, disturbance="sine", horizon=70)
    observations, flows, _, _ = play(env, MPC(env), seed=0)
    policy, state = MPC(SLOW), None
    for t in range(29):  # after that, the game's end is in sight
        again, state = policy.predict(observations[t], state, t == 0)
        assert np.array_equal(again, flows[t])


@pytest.mark.parametrize("name", ["mpc", "mpc-oracle"])
def test_a_copy_in_a_batch_plays_as_it_does_alone(name):
    rules = {"network": RAGGED, "disturbance": "sine", "horizon": 15, **FLAWED}
    envs, env = gym.make_vec(CONTROL, num_envs=3, **rules), gym.make(CONTROL, **rules)
    policy, observations, state = load_policy(name, envs), envs.reset(seed=0)[0], None
    for alone in play(env, load_policy(name, env), seed=2)[1]:
        flows, state = policy.predict(observations, state)
        assert flows[2] == pytest.approx(alone, abs=1e-6)
        observations = envs.step(flows)[0]


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-40, 1e-10, 1e10, 1e30])
@pytest.mark.parametrize("rules", [{}, {"power": 1e-300}, {"power": 1e30}, {"drift": 1}, FLAWED])
def test_pushes_that_break_its_assumptions_do_no_harm(rules, size):
    rng = np.random.default_rng(0)
    w = size * rng.normal(size=(12, 4)).repeat(5, axis=0) * (rng.random((60, 1)) < 0.8)
    env = from_rest(RAGGED, w, horizon=60, **rules)
    start = {"seed": 0, "options": {"x0": size * np.array([10, -10, 0, 1])}}
    assert cost_of(env, "mpc", **start) < 1.5 * cost_of(env, "zero", **start) + 10 * ("sensor_noise" in rules)


@pytest.mark.slow
def test_a_push_after_a_long_rest_costs_about_what_it_does_at_the_start():
    def cost(rest):
        w = np.r_[np.zeros((rest, 7)), np.tile([0.3, -0.3, 0.4, 0, 0.3, -0.4, 0.2], (100, 1))]
        return cost_of(from_rest(SLOW, w, horizon=len(w)), "mpc", options={"a": SLOW.highest})

    assert cost(1500) < 1.1 * cost(0)


def test_many_quiet_nodes_do_not_outvote_one_with_a_push_of_its_own():
    def cost(nodes):
        w = np.zeros((100, nodes))
        w[:, 0] = 0.4 * np.sin(0.2 * np.arange(100))
        path = Network([[i, i + 1] for i in range(nodes - 1)], [[0.95]] * nodes, b=0.1)
        return cost_of(from_rest(path, w), "mpc")

    assert cost(60) == pytest.approx(cost(6), rel=0.02)


@pytest.mark.slow
def test_too_many_filters_are_refused_before_they_fill_the_memory():
    net = load_network("tree:10000", models=400)
    with pytest.raises(ValueError, match="fewer candidates"):
        MPC(net).predict(np.zeros((10000, 10)))


@pytest.mark.parametrize("name", ["mpc", "mpc-oracle"])
@pytest.mark.parametrize(
    "rules", [{"horizon": 1}, {"horizon": 5, "delay": 9}, {"horizon": 5, "flow_limit": 0}]
)
def test_it_sends_no_flow_that_could_not_help(rules, name):
    env = gym.make(CONTROL, network=SLOW, **rules)
    assert not play(env, load_policy(name, env), seed=0)[1].any()


def test_damped_is_a_fifth_of_minimax_and_so_is_its_gradient():
    env = from_rest(SLOW, "noise", horizon=10)
    damped, minimax = load_policy("damped", env), load_policy("minimax", env)
    seen, flows, _, _ = play(env, damped, seed=0)
    assert flows == pytest.approx(0.2 * minimax.predict(seen[:-1])[0])
    assert damped.pullback(seen[:-1], flows)[0] == pytest.approx(
        0.2 * minimax.pullback(seen[:-1], flows)[0], rel=1e-5
    )


@pytest.mark.slow
def test_a_default_comparison_has_it_only_where_it_is_quick():
    def rivals(network, **options):
        rows = compare(network, None, "none", **options).rows
        return {row.controller for row in rows} & {"damped", "mpc", "mpc-oracle"}

    assert rivals("tree:7") == {"damped", "mpc"}
    assert rivals("tree:31") == {"damped"}
