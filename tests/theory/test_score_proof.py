"""The fallback's proof, against dense eigenvalues and against each step's inequality written out in full."""

import numpy as np
import pytest
from dense import input_matrix
from linear_loops import choices, exact_ratio, fallback, lqr_law, ragged_network, worst_episode

from dmac_gym import Network, load_network
from dmac_gym.controllers.fallback import fallback_flows, fallback_proof
from dmac_gym.game.rules import Rules
from dmac_gym.theory.score_proof import NoProof, futures

SLOW = load_network("path:3", candidates="slow")
FLAWS = [{}, {"delay": 2}, {"flow_limit": 1}, {"drift": 0.1}, {"drift": 0.1, "flow_limit": 1}]
FLAWS += [{"drift": 0.1, "delay": 2}]


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "delay"), [(2, 0), (13, 0), (14, 1), (16, 3), (6, 3), (4, 3), (3, 5)])
@pytest.mark.parametrize("seed", range(4))
def test_with_every_node_split_the_ratio_is_exact(seed, steps, delay):
    net = ragged_network(seed)
    proof = fallback_proof(net, Rules(horizon=steps, delay=delay))
    exact = exact_ratio(net, fallback(net), steps, delay)
    assert len(proof.choices) == len(choices(net))
    assert exact * (1 + 5e-7) < proof.ratio < exact * (1 + 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("net", [SLOW, *map(ragged_network, range(3))], ids=repr)
def test_open_nodes_cover_leaks_that_change_at_every_step(net, delay):
    proof, rng = fallback_proof(net, Rules(horizon=16, delay=delay, drift=0.1)), np.random.default_rng(0)
    law = fallback(net)

    def ratio(shares):
        return worst_episode(net, net.lowest + shares * (net.highest - net.lowest), law, 16, delay)[0]

    climbed = ratio(shares := np.ones((16, net.n_nodes)))
    for _ in range(60):  # a climb over the leaks' paths
        trial, (start, end) = shares.copy(), np.sort(rng.integers(17, size=2))
        trial[start:end, rng.integers(net.n_nodes)] = rng.choice([0, 1, rng.random()])
        if (tried := ratio(trial)) > climbed:
            climbed, shares = tried, trial
    found = max(climbed, exact_ratio(net, law, 16, delay))
    assert len(proof.choices) == 1
    assert found < proof.ratio < 1.15 * found


def step_form(net, rules, account, r, sigma, t, after):
    """A step's excess and the P after it, as a form in (e, in transit, x, u*, d, u⁰). `t` may be None."""
    nodes, edges, delay, B = net.n_nodes, net.n_edges, rules.delay, input_matrix(net)
    sizes = [nodes, *[edges] * delay, nodes, edges, nodes, edges]
    e, *queue, x, best, d, clipped = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    wanted, (a, s, gamma) = fallback(net)(t, x, queue) * (t is None or t + delay < rules.horizon), account
    u, best = wanted if rules.flow_limit is None else clipped, best * (t is None or t >= delay)
    acting, *queue = *queue, u
    z = np.vstack([a[:, None] * e + B @ (acting - best) + np.sqrt(s)[:, None] * d, *queue])
    weighed = (x - e).T @ (x - e) + best.T @ best + d.T @ d - e.T @ np.diag(gamma) @ e
    clip = sigma * (u - wanted).T @ (best - u)
    return x.T @ x + u.T @ u - r * weighed + clip + clip.T + z.T @ after @ z


def most_over_moves(form, size):
    own, mixed, moves = form[:size, :size], form[:size, size:], form[size:, size:]
    assert np.linalg.eigvalsh(moves)[-1] < 1e-12
    return own - mixed @ np.linalg.pinv(moves, hermitian=True) @ mixed.T


@pytest.mark.slow
@pytest.mark.parametrize("flaws", FLAWS, ids=" ".join)
@pytest.mark.parametrize("net", [SLOW, ragged_network(1)], ids=repr)
def test_each_matrix_is_the_most_excess_that_can_still_come(net, flaws):
    proof = fallback_proof(net, rules := Rules(horizon=9, **flaws))
    for r in (proof.ratio, 1.5 * proof.ratio):
        P = futures(proof, r)
        assert P.shape[:2] == (9, len(proof.choices)) and not P[-1].any()
        for k, account in enumerate(zip(*proof.accounts, strict=True)):
            for t in range(1, 9):
                form = step_form(net, rules, account, r, proof.sigma(r), t, P[t, k])
                assert P[t - 1, k] == pytest.approx(most_over_moves(form, P.shape[-1]), rel=1e-5, abs=1e-6)
    with pytest.raises(NoProof, match="too low"):
        futures(proof, 0.99 * proof.ratio)


@pytest.mark.slow
@pytest.mark.parametrize("flaws", FLAWS, ids=" ".join)
def test_no_step_raises_the_endless_matrix(flaws):
    proof = fallback_proof(SLOW, rules := Rules(**flaws), endless=True)
    (P,), r = futures(proof, proof.ratio), proof.ratio
    for own, account in zip(P, zip(*proof.accounts, strict=True), strict=True):
        before = most_over_moves(step_form(SLOW, rules, account, r, proof.sigma(r), None, own), len(own))
        assert np.linalg.eigvalsh(own - before)[0] > 0 and np.linalg.eigvalsh(own)[0] > -1e-9
        assert own == pytest.approx(before, rel=1e-5, abs=1e-5)
    assert r == pytest.approx(fallback_proof(SLOW, Rules(horizon=10**6, **flaws)).ratio, rel=1e-2)


def test_a_start_off_rest_needs_a_slightly_higher_ratio():
    short, longer = (fallback_proof(SLOW, Rules(horizon=steps)) for steps in (10, 11))
    assert short.failing_account(short.ratio) is None
    assert short.failing_account(short.ratio, at_rest=False) is not None
    assert short.failing_account(longer.ratio, at_rest=False) is None  # a first push can make any start


@pytest.mark.slow
def test_only_nodes_that_are_worth_the_work_are_split():
    def split(spec, **flaws):
        net = load_network(spec, candidates="slow")
        return set(net.highest[fallback_proof(net, Rules(horizon=20, **flaws)).widths == 0])

    assert [split("tree:7"), split("tree:7", delay=8), split("tree:31")] == [{0.7, 0.98}, {0.98}, set()]


def test_a_proof_is_shared_by_rules_that_it_does_not_tell_apart():
    twin = Network(SLOW.edges, SLOW.candidates, b=SLOW.b)
    proof = fallback_proof(SLOW, Rules(horizon=5, flow_limit=1, drift=0.1))
    assert fallback_proof(twin, Rules(horizon=5, flow_limit=3, drift=0.2, power=2)) is proof
    assert fallback_proof(twin, Rules(horizon=5, drift=0.1)).ratio < proof.ratio


def test_the_fallback_predicts_and_sends_nothing_that_would_act_too_late():
    rng, rules, t = np.random.default_rng(0), Rules(horizon=10, delay=2, flow_limit=0.3), np.array([0, 6, 7])
    x, in_transit, law = rng.normal(size=(3, 3)), rng.normal(size=(3, 2, 2)), fallback(SLOW)
    wanted = fallback_flows(SLOW, rules, x, in_transit, t)
    assert wanted[:2] == pytest.approx(np.array([law(t[k], x[k], in_transit[k]) for k in range(2)]))
    assert not wanted[2].any() and np.abs(wanted).max() > 0.3
    plain = fallback_flows(SLOW, Rules(), x, in_transit[:, :0], None)
    assert plain == pytest.approx(x @ lqr_law(SLOW, SLOW.highest).T)
