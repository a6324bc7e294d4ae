"""The shield's filter against a dense model: its inequality at every step, and its gradient."""

import numpy as np
import pytest
from dense import hinf_law, input_matrix
from loops import random_multigraph

from dmac_gym import Network
from dmac_gym.game.rules import Rules
from dmac_gym.shields import local_budget as budgets
from dmac_gym.shields.shield import LocalShield, PooledShield
from dmac_gym.theory.value import robust_certificate

PAIR = Network([[0, 1]], [[0.021, 0.979]] * 2)
TRIANGLE = Network([[0, 1], [1, 2], [2, 0]], [[0.0418, 0.9582]] * 3)
NETWORKS = [PAIR, TRIANGLE, *(random_multigraph(seed, 6, ends=seed > 5) for seed in range(24))]
BOTH = pytest.mark.parametrize("pooled", [False, True], ids=["local", "pooled"])


def shield_of(net, pooled, gamma=None):
    return (PooledShield if pooled else LocalShield)(net, gamma, Rules())


# Each proposes flows from those of `robust`, and from the slope of |x|² by the flows.
HOSTILE = {
    "idle": lambda safe, uphill, rng: 0 * safe,
    "reversed": lambda safe, uphill, rng: -safe,
    "uphill": lambda safe, uphill, rng: 30 * uphill,
    "nudging": lambda safe, uphill, rng: safe + 0.1 * uphill,
    "random": lambda safe, uphill, rng: rng.standard_normal(safe.shape) * 10.0 ** rng.integers(-3, 30),
}


def storage(net, a, gamma):
    """The matrix of V in x, from the closed loop of `robust` on the model `a`."""
    eye, D, B = np.eye(net.n_nodes), np.diag(1 - net.highest), input_matrix(net)
    M, multiplier = np.diag(a) + B @ hinf_law(net, net.highest), robust_certificate(net).multiplier
    S = (eye + M) @ D + multiplier * ((eye - M) @ D - eye / gamma**2) + D @ D + B @ B.T
    return np.linalg.solve(D, np.linalg.solve(D, S).T) / 2


def worst_excess(net, propose, *, seed, dtype=np.float64, slack=1.0, promise=1.0):
    """The highest (cost so far + V)/(γ² × energy so far) − 1 at any step.

    The first copy gets the w that raises it most in each step. The others get fixed signals.
    """
    rng, shield = np.random.default_rng(seed), shield_of(net, False, slack * robust_certificate(net).gamma)
    a = net.candidates[np.arange(net.n_nodes), rng.integers(net.n_candidates)] if seed % 2 else net.highest
    B, K, V, gamma = (
        input_matrix(net),
        hinf_law(net, net.highest),
        storage(net, a, shield.gamma),
        shield.gamma,
    )
    push, x = rng.standard_normal((5, net.n_nodes)), np.zeros((5, net.n_nodes))
    push[1] = np.linalg.eigh(np.diag((1 - net.highest) ** 2) + B @ B.T)[1][:, 0]
    cost, energy, memory, highest = np.zeros(5), np.zeros(5), None, -np.inf
    for t in range(60):
        proposals = propose(x @ K.T, x @ B, rng).astype(dtype)
        u, memory, _ = shield.step(x.astype(dtype), proposals, memory, np.full(5, t > 0))
        drifted, w = a * x + u @ B.T, push * [[1], [1], [(-1) ** t], [t == 0], [1]]
        if t:
            w[0] = np.linalg.solve(gamma**2 * np.eye(net.n_nodes) - V, V @ drifted[0])
            w[4] = rng.standard_normal(net.n_nodes)
        cost += (x * x).sum(axis=1) + np.square(u, dtype=float).sum(axis=1)
        energy, x = energy + (w * w).sum(axis=1), drifted + w
        highest = max(highest, ((cost + ((x @ V) * x).sum(axis=1)) / ((promise * gamma) ** 2 * energy)).max())
    return highest - 1


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rounding"), [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.parametrize("policy", HOSTILE)
def test_the_inequality_holds_at_every_step(policy, dtype, rounding):
    for seed, net in enumerate(NETWORKS):
        assert worst_excess(net, HOSTILE[policy], seed=seed, dtype=dtype, slack=1 + seed % 3 // 2) <= rounding


def test_it_would_not_hold_for_a_bound_that_is_a_percent_lower():
    net = Network([[0, 1], [1, 2]], [[0.2, 0.6], [0.7, 0.3], [0.4, 0.5]])
    assert worst_excess(net, HOSTILE["uphill"], seed=0, promise=0.99) > 0


@pytest.mark.parametrize("net", NETWORKS[:8], ids=str)
def test_no_w_overdraws_a_budget_under_any_candidate(net):
    """A budget is a parabola in the node's next level, so three levels give its lowest point."""
    rng, shield, K = np.random.default_rng(0), shield_of(net, False), hinf_law(net, net.highest)
    x, on = rng.standard_normal((200, net.n_nodes)), np.ones(200, bool)
    rest = shield.step(0 * x, 0 * x @ K.T, None, ~on).memory
    proposals = x @ K.T + rng.standard_normal((200, net.n_edges)) * 10 ** rng.uniform(-2, 3, (200, 1))
    taken = shield.step(x, proposals, rest, on)
    assert 0 < taken.report[0].mean() < 1
    low, middle, high = (
        shield.step(x + up, (x + up) @ K.T, taken.memory, on).memory[:, budgets.BUDGETS :]
        for up in (-1, 0, 1)
    )
    lowest = middle - (high - low) ** 2 / (8 * (high + low - 2 * middle))
    assert (lowest >= -1e-8 * (high + low)).all()


@pytest.mark.slow
@BOTH
def test_rounded_levels_earn_no_budget(pooled):
    """A level of 10⁴ pushes is rounded by 10⁻³ of a push, and this w has each rounding overstate it."""
    net = Network([[0, 1]], [[0.9999]] * 2, b=1e-6)
    shield, B, x, memory = shield_of(net, pooled), input_matrix(net), np.zeros((1, 2)), None
    cost = energy = 0
    for t in range(10_065):
        proposal = (t > 10_000) * (-0.9) ** max(t - 10_000, 0) * 1e7  # it saves, and then spends it all
        u, memory, _ = shield.step(np.float32(x), np.float32([[proposal]]), memory, np.full(1, t > 0))
        drifted = 0.9999 * x + u @ B.T
        seen = np.float32(drifted + 1 + 1.5 * (-1) ** t)
        w = (t < 10_000) * (seen - drifted - 0.49 * (-1) ** t * np.spacing(seen))
        cost, energy, x = cost + (x * x).sum() + float(u[0, 0]) ** 2, energy + (w * w).sum(), drifted + w
    stored = (x @ storage(net, net.highest, shield.gamma) @ x.T).item()
    assert 0.99 < (cost + stored) / (shield.gamma**2 * energy) <= 1


@BOTH
def test_a_debt_is_kept_and_allows_nothing(pooled):
    shield, x, on = shield_of(PAIR, pooled), np.zeros((1, 2)), np.ones(1, bool)
    memory = shield.step(x, np.zeros((1, 1)), None, ~on).memory
    memory[:, -2:] = -1  # the two candidates' budgets
    taken = shield.step(x, np.ones((1, 1)), memory, on)
    assert taken.flows.tolist() == [[0]]
    assert (taken.memory[:, -2:] == -1).all()


@BOTH
def test_a_node_at_the_pole_keeps_to_robust(monkeypatch, pooled):
    net = Network([[0, 1]], [[0.75]] * 2)  # with λ = 7, P = 16 = γ²
    found = robust_certificate(net)
    monkeypatch.setattr("dmac_gym.shields.shield.robust_certificate", lambda _: type(found)(4.0, 7.0))
    shield, x, on = shield_of(net, pooled), np.array([[1.0, 0.0]]), np.ones(1, bool)
    rest = shield.step(0 * x, np.zeros((1, 1)), None, ~on).memory
    assert shield.step(x, np.zeros((1, 1)), rest, on).flows == pytest.approx(x @ hinf_law(net, net.highest).T)


@BOTH
@pytest.mark.parametrize("net", NETWORKS[:8], ids=str)
def test_the_gradient_is_that_of_finite_differences(net, pooled):
    rng, shield, on = np.random.default_rng(1), shield_of(net, pooled), np.arange(40) > 5
    x, proposals = rng.standard_normal((3, 40, net.n_nodes)), 3 * rng.standard_normal((3, 40, net.n_edges))
    last = None
    for t in range(2):
        last = shield.step(x[t], proposals[t], last, on & (t > 0)).memory
    last *= rng.uniform(1, 1.1, last.shape)  # a repeated candidate would tie, where there is no gradient
    inputs = [x[2], proposals[2] * 10 ** rng.uniform(0, 2, (40, 1)), last]
    taken = shield.step(*inputs, on)
    d_flows, d_memory = (
        rng.standard_normal(taken.flows.shape),
        rng.standard_normal(last.shape) / shield.gamma**2,
    )
    assert taken.report[0, 1:].any()
    for which, gradient in enumerate(shield.pullback(*inputs, on, d_flows, d_memory)):
        nudge, totals = 1e-6 * rng.standard_normal(gradient.shape), []
        for sign in (1, -1):
            moved = shield.step(
                *(each + sign * nudge if k == which else each for k, each in enumerate(inputs)), on
            )
            totals.append((moved.flows * d_flows).sum() + (moved.memory * d_memory).sum())
        assert (gradient * nudge).sum() == pytest.approx((totals[0] - totals[1]) / 2, rel=1e-4)
