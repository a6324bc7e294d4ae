"""A true `a` between its node's candidates: what plays with it, and what is still proved."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from dense import (
    CONTROL,
    finite_horizon_gain,
    from_rest,
    gain_of,
    hinf_law,
    input_matrix,
    play,
    random_network,
)
from ratios import BOX, optimum, ratio
from scipy.linalg import solve_discrete_are

from dmac_gym import FEATURES, Network, analysis, load_network, load_policy, shielded
from dmac_gym.envs import ShieldAction
from dmac_gym.evaluation.episodes import Episodes
from dmac_gym.evaluation.trials import Against
from dmac_gym.game.rules import Rules
from dmac_gym.policies.sources import OPTIMUM, disturbance_source

NET = load_network("tree:7", candidates="slow")
A = np.random.default_rng(0).uniform(NET.lowest, NET.highest)
W = np.random.default_rng(1).uniform(-BOX, BOX, (12, 7))
PROMISES_NOTHING = "the shield promises nothing with a true a between the candidates"


def test_the_oracles_use_each_copys_true_a():
    envs, B = gym.make_vec(CONTROL, 2, network=NET), input_matrix(NET)
    policies = {name: load_policy(name, envs) for name in ("hinf", "lqr")}
    for leaks in ([A, NET.highest], [0.999 * A, A]):
        seen = envs.reset(seed=0, options={"a": leaks})[0]
        for k, a in enumerate(leaks):
            P = solve_discrete_are(np.diag(a), B, np.eye(7), np.eye(6))
            laws = {"hinf": hinf_law(NET, a), "lqr": -np.linalg.solve(np.eye(6) + B.T @ P @ B, B.T @ P * a)}
            for name, K in laws.items():
                assert policies[name].predict(seen)[0][k] == pytest.approx(K @ envs.x[k], abs=1e-5)


def test_both_sides_rewards_rest_on_the_optimum_of_the_true_a():
    env = gym.make("dmac_gym/Mixed-v1", disturbance=W, horizon=12)
    *_, rewards, infos = play(env, load_policy("mpc-oracle", env), options={"a": A})
    assert rewards.sum() == pytest.approx(1 - sum(i["cost"] for i in infos) / optimum(NET, A, W), abs=1e-5)
    env = gym.make("dmac_gym/Attack-v1", horizon=12)
    shown = [env.reset(seed=0, options={"a": a})[0] for a in (NET.lowest, NET.highest, A)]
    steps = [env.step(w / BOX) for w in W]
    assert sum(s[1] for s in steps) + 1 == pytest.approx(ratio(NET, sum(s[4]["cost"] for s in steps), A, W))
    differs = shown[0] != shown[1]
    assert differs.any() and ((shown[2] - shown[0]) * (shown[2] - shown[1]) < 0)[differs].all()


def test_flip_still_switches_the_estimate():
    env = from_rest(Network([[0, 1]], [[0.3, 0.7]] * 2), "flip")
    estimates = play(env, load_policy("minimax", env), options={"a": [0.6, 0.35]})[0][
        ..., FEATURES.index("estimate")
    ]
    assert (np.diff(estimates, axis=0) != 0).mean(axis=0).min() > 0.5


def test_episodes_can_draw_between_the_candidates_and_keep_their_pushes():
    plain, between = (
        Episodes(NET, Rules(gamma=0, initial_std=0, horizon=12), 200, 0, between=b) for b in (0, 1)
    )
    shares = (between.first_leaks() - NET.lowest) / (NET.highest - NET.lowest)
    assert np.quantile(shares, [0, 0.25, 0.5, 1]) == pytest.approx([0, 0.25, 0.5, 1], abs=0.04)
    noise, recorded = disturbance_source("noise", NET), disturbance_source(W, NET)
    assert between.figures(OPTIMUM, noise)["energy"] == plain.figures(OPTIMUM, noise)["energy"]
    best = optimum(NET, between.first_leaks()[3], W)
    assert between.figures(OPTIMUM, recorded)["cost"][3] == pytest.approx(best, rel=1e-5)
    assert Against("", plain, noise).key(OPTIMUM) != Against("", between, noise).key(OPTIMUM)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_that_are_said_to_hold_do(seed):
    pytest.importorskip("clarabel")
    net, rng = random_network(seed, 4), np.random.default_rng(seed)
    bounds, B = analysis.bounds(net, certify=True), input_matrix(net)
    for a in rng.uniform(net.lowest, net.highest, (4, 4)):
        gain, least = partial(finite_horizon_gain, net, a, horizon=40), analysis.hinf_gain(net, a)
        assert least == pytest.approx(np.linalg.eigvalsh(np.diag((1 - a) ** 2) + B @ B.T)[0] ** -0.5)
        assert gain(hinf_law(net, a)) <= least <= bounds.lower_bound
        assert gain(hinf_law(net, net.highest)) <= bounds.robust_upper_bound
        assert gain(0 * B.T) <= bounds.zero_control_bound
        # The estimates change at random. `levels` maps all the pushes so far to the present levels.
        levels, responses = np.zeros((4, 160)), []
        for t in range(40):
            K = hinf_law(net, net.candidates[np.arange(4), rng.integers(2, size=4)])
            responses += [levels, K @ levels]
            levels = (np.diag(a) + B @ K) @ levels + np.eye(4, 160, 4 * t)
        assert np.linalg.norm(np.vstack(responses), 2) <= bounds.certified_upper_bound


@pytest.mark.slow
def test_the_attack_keeps_the_a_that_it_is_given():
    found = analysis.attack(NET, "robust", a=A, horizon=20, iterations=8)
    assert found.a.tolist() == A.tolist()
    assert found.gain == pytest.approx(finite_horizon_gain(NET, A, hinf_law(NET, NET.highest), 20), rel=1e-3)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_shields_promise_does_fail_between_the_candidates(pooled):
    pair, w = Network([[0, 1]], [[0.1, 0.97]] * 2), np.eye(100, 1) * [1, -1]
    env = from_rest(pair, w)
    uphill = load_policy(shielded(lambda obs: 10 * np.diff(obs[:, 0]), pooled=pooled), env)
    assert gain_of(play(env, uphill, options={"a": [0.97, 0.97]})[3]) <= 1.0001 * uphill.gamma
    with pytest.warns(UserWarning, match=PROMISES_NOTHING):
        assert gain_of(play(env, uphill, options={"a": [0.6, 0.6]})[3]) > 10 * uphill.gamma


@pytest.mark.parametrize("way", ["wrapper", "policy", "vector", "separate", "late"])
def test_a_shield_says_once_that_it_promises_nothing(way):
    mode = {"vector": "vector_entry_point", "separate": "sync"}.get(way)
    env = gym.make_vec(CONTROL, 1, mode, network=NET) if mode else gym.make(CONTROL, network=NET)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        env.reset(options={"a": A if way == "late" else NET.highest})
        ShieldAction(env) if way == "wrapper" else load_policy("zero-pooled", env)
        env.reset(options={"a": np.float32(NET.lowest)})
        assert len(said) == (way == "late")
        for _ in range(2):
            env.reset(options={"a": A})
    assert [PROMISES_NOTHING in str(each.message) for each in said] == [True]
