"""The pooled shield's filter against a dense model: its inequality at every step, and its rule."""

import itertools

import numpy as np
import pytest
from dense import hinf_law, input_matrix
from test_local_budget import HOSTILE, NETWORKS, shield_of, storage

from dmac_gym.theory.value import robust_certificate

PLAIN = [net for net in NETWORKS if robust_certificate(net).multiplier == 1]
WIDE = [net for net in NETWORKS if net not in PLAIN]


def models(net):
    return np.array(list(itertools.product(*(set(row) for row in net.candidates))))


def worst_excess(net, propose, seed, *, drift=False, dtype=np.float64, start=0.0, pooled=True):
    """The highest (cost so far + V)/(γ² × energy so far + V(x₀)) − 1 at any step.

    Each of 12 copies gets a push of its own first. Then half of them get the w that raises the excess most
    in each step. Under `drift`, each step's leaks are those of all the models that raise it most.
    """
    rng, every = np.random.default_rng(seed), models(net)
    shield = shield_of(net, pooled, (1 + seed % 3 // 2) * robust_certificate(net).gamma)
    a = every[rng.integers(len(every))] if seed % 2 else net.highest
    B, K, square = input_matrix(net), hinf_law(net, net.highest), shield.gamma**2
    V = storage(net, a, shield.gamma)
    worst_push = np.linalg.solve(square * np.eye(net.n_nodes) - V, V).T
    push, copies = rng.standard_normal((12, net.n_nodes)), np.arange(12)
    push[::3] = np.linalg.eigh(np.diag((1 - net.highest) ** 2) + B @ B.T)[1][:, 0]
    x, memory, highest = start * rng.standard_normal(push.shape), None, -np.inf
    cost, allowed = np.zeros(12), ((x @ V) * x).sum(axis=1)
    for t in range(40):
        proposals = propose(x @ K.T, x @ B, rng).astype(dtype)
        u, memory, _ = shield.step(x.astype(dtype), proposals, memory, np.full(12, t > 0))
        drifted = (every if drift else a[None])[:, None] * x + u @ B.T
        w = np.where((copies < 6)[:, None] & (t > 0), drifted @ worst_push, push)
        w[:, 8:10], w[:, 10:] = w[:, 8:10] * (-1) ** t, w[:, 10:] * (t % 20 == 0)
        following = drifted + w
        stored, energy = ((following @ V) * following).sum(axis=2), square * (w * w).sum(axis=2)
        worst = (stored - energy).argmax(axis=0), copies
        cost += (x * x).sum(axis=1) + np.square(u, dtype=float).sum(axis=1)
        x, allowed = following[worst], allowed + energy[worst]
        highest = max(highest, ((cost + stored[worst]) / allowed).max())
    return highest - 1


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rounding"), [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.parametrize("policy", HOSTILE)
@pytest.mark.parametrize(
    ("networks", "drift"), [(PLAIN, False), (WIDE, False), (PLAIN, True)], ids=["plain", "wide", "drift"]
)
def test_the_inequality_holds_at_every_step(networks, drift, policy, dtype, rounding):
    assert len(networks) >= 8
    for seed, net in enumerate(networks):
        start = 10.0 * (seed % 4 == 3)
        assert worst_excess(net, HOSTILE[policy], seed, drift=drift, dtype=dtype, start=start) <= rounding


@pytest.mark.slow
def test_the_promise_is_reached_and_those_leaks_would_break_the_local_shields():
    for pooled, (low, high) in {True: (-1e-3, 1e-10), False: (0.01, np.inf)}.items():
        found = [worst_excess(net, HOSTILE["uphill"], 0, drift=True, pooled=pooled) for net in PLAIN]
        assert low < max(found) < high


@pytest.mark.parametrize("net", [net for net in NETWORKS if len(models(net)) < 20], ids=str)
def test_the_share_is_the_largest_whose_debt_is_not_positive(net):
    """The debt is taken from its definition, with dense matrices and every model in turn."""
    rng, shield, lam = np.random.default_rng(0), shield_of(net, True), robust_certificate(net).multiplier
    B, K, every, square = input_matrix(net), hinf_law(net, net.highest), models(net), shield.gamma**2
    P = (1 + lam) / 2 / (1 - net.highest)
    R, V = P * square / (square - P), np.array([storage(net, a, shield.gamma) for a in every])
    x, memory, shares = rng.standard_normal(net.n_nodes), None, []
    owed = -V @ x @ x
    for t in range(30):
        safe, delta = K @ x, rng.standard_normal(net.n_edges) * shield.gamma * 10 ** rng.uniform(-2, 1)
        (u,), memory, _ = shield.step(x[None], (safe + delta)[None], memory, np.full(1, t > 0))
        shares.append((u - safe) @ delta / (delta @ delta))
        assert u == pytest.approx(safe + shares[-1] * delta)
        f, y = B @ (u - safe), (every + (1 - lam) / (1 + lam)) * x + B @ safe
        risk = (2 * R * y * f + np.maximum(2 * R + R * R / square, 0) * f * f).sum(axis=1)
        debt = (owed + V @ x @ x + risk + u @ u - safe @ safe).max() / square
        assert debt <= 1e-8
        assert debt >= -1e-8 or shares[-1] == pytest.approx(1)
        following = every[-1] * x + B @ u + rng.standard_normal(net.n_nodes)
        energy = np.square(following - every * x - B @ u).sum(axis=1)
        owed, x = owed + x @ x + u @ u - square * (energy.min() if lam == 1 else energy), following
    assert any(0.01 < share < 0.99 for share in shares)
