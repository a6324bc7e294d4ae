"""The certificate for the robust controller, and the proved eigenvalues behind it."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from dense import hinf_law, input_matrix
from loops import closed_loop, frozen_gain, random_multigraph

from dmac_gym import Network, analysis, load_network
from dmac_gym.theory import gains, value
from dmac_gym.theory.graph_matrix import GraphMatrix, pairs_of
from dmac_gym.theory.spectrum import Spectra
from dmac_gym.theory.value import robust_certificate

NETWORKS = [random_multigraph(seed, 5, ends=seed >= 15) for seed in range(60)]
PAIR = Network([[0, 1]], [[0.021, 0.979]] * 2)
TRIANGLE = Network([[0, 1], [1, 2], [2, 0]], [[0.0418, 0.9582]] * 3)


@pytest.fixture(params=["dense", "sparse"])
def method(request, monkeypatch):
    """With "sparse", small networks go through the code that large ones use."""
    monkeypatch.setattr(gains, "_slowest", {})
    monkeypatch.setattr(value, "_certificates", {})
    if request.param == "sparse":
        monkeypatch.setattr("dmac_gym.theory.spectrum.DENSE_NODES", 0)
        monkeypatch.setattr("dmac_gym.theory.spectrum.CHOLESKY_NODES", 0)
    return request.param


def corners(net):
    return set(itertools.product(*zip(net.lowest, net.highest, strict=True)))


def worst_of_inequality_1(net, gamma, multiplier):
    """The top eigenvalue of V⁺ − V + |x|² + |u|² − γ²|w|² + |γw − m/γ|² in (v, γw), relative to γ⁻²."""
    eye, D, B = np.eye(net.n_nodes), np.diag(1 - net.highest), input_matrix(net)
    F, highest = D @ D + B @ B.T, -np.inf
    v, w = np.hstack([eye, 0 * eye]), np.hstack([0 * eye, eye]) / gamma
    for a in corners(net):
        M, C = closed_loop(net, a, net.highest)
        V = ((eye + M) @ D + multiplier * ((eye - M) @ D - eye / gamma**2) + F) / 2
        assert np.linalg.eigvalsh(V)[0] >= 0
        after, output = np.linalg.solve(D, M @ D @ v + w), C @ D @ v
        slack = gamma * w - (after + v + multiplier * (after - v)) / (2 * gamma)
        form = after.T @ V @ after - v.T @ V @ v + output.T @ output - gamma**2 * w.T @ w + slack.T @ slack
        highest = max(highest, np.linalg.eigvalsh(form)[-1] * gamma**2)
    return highest


@pytest.mark.slow
def test_no_leaks_give_a_higher_gain(method):
    ratios = [
        max(frozen_gain(*closed_loop(net, a, net.highest)) for a in corners(net))
        / robust_certificate(net).gamma
        for net in [*NETWORKS, PAIR, TRIANGLE]
    ]
    assert max(ratios) <= 1
    assert np.median(ratios) > 0.9999  # so a bound that was 1% lower would fail


@pytest.mark.slow
def test_the_dissipation_inequality_holds_and_not_for_a_lower_bound(method):
    multipliers = []
    for net in [*NETWORKS, PAIR, TRIANGLE]:
        found = robust_certificate(net)
        multipliers.append(found.multiplier)
        rounding = 1e-15 * found.gamma**2  # of this test's own matrices
        assert worst_of_inequality_1(net, found.gamma, found.multiplier) <= rounding
        if method == "dense":
            assert worst_of_inequality_1(net, 0.99 * found.gamma, found.multiplier) > rounding
    assert min(multipliers) == 1
    assert sum(multiplier > 1 for multiplier in multipliers) >= 5


@pytest.mark.slow
def test_with_a_multiplier_of_1_leaks_that_drift_give_no_higher_gain():
    plain = [net for net in NETWORKS[10:40] if robust_certificate(net).multiplier == 1]
    assert len(plain) > 10
    for seed, net in enumerate(plain):
        n, rng, K = net.n_nodes, np.random.default_rng(seed), hinf_law(net, net.highest)
        response, outputs = np.zeros((n, n * 40)), []
        for t in range(40):
            outputs += [response, K @ response]
            M = closed_loop(net, np.where(rng.random(n) < 0.5, net.lowest, net.highest), net.highest)[0]
            response = M @ response + np.eye(n, n * 40, n * t)
        assert np.linalg.norm(np.vstack(outputs), 2) <= robust_certificate(net).gamma


@pytest.mark.slow
@pytest.mark.parametrize("net", [PAIR, TRIANGLE, *NETWORKS[:2]], ids=str)
def test_no_attack_exceeds_it(net):
    assert analysis.attack(net, "robust", horizon=150, iterations=30).gain <= robust_certificate(net).gamma


def test_no_other_multiplier_does_better():
    for net in [*NETWORKS[15:], PAIR, TRIANGLE]:
        D, B = np.diag(1 - net.highest), input_matrix(net)
        F, G = D @ D + B @ B.T, D @ np.diag(1 + net.lowest) - B @ B.T
        lam = np.geomspace(0.1, 1000, 200)
        second = np.linalg.eigvalsh(2 * lam[:, None, None] * G - F)[:, 0]
        best = min(np.linalg.eigvalsh(F)[0], (second / lam**2).max())
        assert robust_certificate(net).gamma <= (1 + 1e-5) / np.sqrt(best)


def test_flipping_signs_is_exact_on_a_pair_and_costs_on_a_triangle(method):
    exact = frozen_gain(*closed_loop(PAIR, PAIR.lowest, PAIR.highest))
    assert 99.2 < exact <= robust_certificate(PAIR).gamma < 1.0001 * exact
    ratio = robust_certificate(TRIANGLE).gamma / analysis.lower_bound(TRIANGLE)
    assert 1 < ratio < 1.0001 if method == "dense" else ratio > 2


@pytest.mark.filterwarnings("ignore:using b")
@pytest.mark.parametrize("spec", ["tree:31", "tree:10000", "star:10000", "grid:40x40", "ring:2001"])
def test_on_ordinary_networks_it_is_the_lower_bound(spec):
    net = load_network(spec)
    found = robust_certificate(net)
    assert found.multiplier == 1
    assert 1 < found.gamma / analysis.lower_bound(net) < 1 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e-6, 0.1, -0.1])
def test_the_floor_is_below_the_lowest_eigenvalue(method, weight):
    for seed in range(30):
        net, rng = random_multigraph(seed, 40), np.random.default_rng(seed)
        excess, B = 10 ** rng.uniform(-8, 0, net.n_nodes), input_matrix(net) / net.b
        excess += max(-weight, 0) * net.degree
        exact = np.linalg.eigvalsh(np.diag(excess) + weight * B @ B.T)[0]
        spectrum = Spectra(net)(excess, weight)
        mode = spectrum.lowest(np.ones(net.n_nodes))
        assert mode.floor <= exact + 1e-15
        assert not spectrum.is_above(exact + 1e-6 * abs(exact) + 1e-15)
        if weight > 0:
            assert mode.floor == pytest.approx(exact, rel=1e-4)


def test_rounding_cannot_pass_for_a_proof(method):
    """If the floor is right, the determinant of Z − floor·I is not negative in exact arithmetic."""
    rng = np.random.default_rng(0)
    for excess in 10 ** rng.uniform(-18, -8, (50, 2)):
        floor = Spectra(PAIR)(excess, 0.1).lowest(np.ones(2)).floor
        first, last = (Fraction(entry) + Fraction(0.1) - Fraction(floor) for entry in excess)
        assert floor > 0
        assert first * last >= Fraction(0.1) ** 2


def test_a_witness_must_be_positive():
    matrix = GraphMatrix(pairs_of(PAIR), np.ones(2), 1.0)  # its eigenvalues are 1 and 3
    assert matrix.is_witness(np.ones(2), 0.99)
    assert not matrix.is_witness(np.ones(2), 1.01)
    assert not matrix.is_witness(-np.ones(2), 2.0)


@pytest.mark.filterwarnings("error", "ignore:the candidate .* leaks too little")
@pytest.mark.parametrize("size", [2, 3])
def test_the_lower_bound_finds_the_lowest_of_many_slow_modes(size):
    """Separate pairs, or triangles, so that each has a small matrix of its own."""
    nodes = np.arange(600).reshape(-1, size)
    part = [[0, 1]] if size == 2 else [[0, 1], [1, 2], [2, 0]]
    leak = 10 ** np.random.default_rng(11).uniform(-5.6 if size == 2 else -5.3, -2, 600)
    net = Network(nodes[:, part].reshape(-1, 2), 1 - leak[:, None], b=0.001)
    blocks = leak[nodes, None] ** 2 * np.eye(size) + 1e-6 * (size * np.eye(size) - 1)
    assert analysis.lower_bound(net) == pytest.approx(np.linalg.eigvalsh(blocks).min() ** -0.5, rel=1e-6)


def test_a_start_in_the_wrong_part_is_found_out(monkeypatch):
    net = Network(np.arange(600).reshape(-1, 2), [[0.5]] * 600)
    excess, right = np.repeat(np.linspace(1, 2, 300), 2), GraphMatrix.roughly_solve
    spectrum, calls = Spectra(net)(excess, 0.01), itertools.count()
    # The first solves would correct the start by themselves.
    monkeypatch.setattr(GraphMatrix, "roughly_solve", lambda z, x: x if next(calls) < 3 else right(z, x))
    assert spectrum.lowest(1.0 * (excess == 2)).value == pytest.approx(1)
