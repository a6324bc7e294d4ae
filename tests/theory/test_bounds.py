import numpy as np
import pytest
from dense import hinf_law, input_matrix, network_of, networks, random_network, reference
from hypothesis import given
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

from dmac_gym import Network, analysis, load_network


@pytest.mark.parametrize("case", reference("gains"), ids=lambda case: case["name"])
def test_bounds_match_the_reference(case):
    net = network_of(case)
    found = analysis.bounds(net)
    assert analysis.hinf_gain(net, case["a"]) == pytest.approx(case["hinf_gain"], rel=1e-10)
    assert found.lower_bound == pytest.approx(case["lower_bound"], rel=1e-10)
    assert found.paper_cubic == pytest.approx(case["paper_cubic"], rel=1e-10)
    assert found.cubic_below_lower_bound == (case["paper_cubic"] < case["lower_bound"])
    assert found.certified_upper_bound is None


@pytest.mark.slow
@given(networks)
def test_hinf_gain_is_the_peak_of_the_frequency_response(net):
    a = net.candidates[:, 0]
    K, identity = hinf_law(net, a), np.eye(net.n_nodes)
    closed = np.diag(a) + input_matrix(net) @ K
    responses = [
        np.vstack([identity, K]) @ np.linalg.inv(np.exp(1j * w) * identity - closed)
        for w in np.linspace(0, np.pi, 20)
    ]
    assert analysis.hinf_gain(net, a) == pytest.approx(max(np.linalg.norm(r, 2) for r in responses))
    assert analysis.hinf_gain(net, a) <= analysis.lower_bound(net) * (1 + 1e-12)
    assert analysis.lower_bound(net) <= analysis.uniform_bound(net) <= analysis.zero_control_bound(net)


@pytest.mark.filterwarnings("ignore:using b")
@pytest.mark.parametrize("spec", ["tree:2000", "path:2000", "ring:2001", "grid:40x40", "star:2000"])
def test_the_sparse_gain_is_right_and_repeats_exactly(spec):
    net = load_network(spec)
    matrix = diags_array((1 - net.highest) ** 2) + net.input_matrix @ net.input_matrix.T
    exact = eigsh(matrix.tocsc(), 1, sigma=0, v0=np.ones(net.n_nodes))[0][0] ** -0.5
    gains = {analysis.hinf_gain(net, net.highest) for _ in range(3)}
    assert len(gains) == 1
    assert gains.pop() == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("net", [random_network(0), random_network(1), load_network("tree:300")])
@pytest.mark.parametrize("factor", [0.98, 1, 1.5])
def test_lemmas_3_and_4(net, factor):
    a, identity = net.lowest, np.eye(net.n_nodes)
    gamma, K = factor * analysis.hinf_gain(net, a), hinf_law(net, a)
    closed, P = np.diag(a) + input_matrix(net) @ K, np.diag(1 / (1 - a))
    slack = P - identity - K.T @ K - closed.T @ np.linalg.inv(np.linalg.inv(P) - identity / gamma**2) @ closed
    margin = analysis.riccati_margin(net, a, gamma)
    assert margin == pytest.approx(np.linalg.eigvalsh(slack)[0], abs=1e-7)
    assert np.sign(round(margin, 7)) == np.sign(factor - 1)
    assert analysis.storage_margin(net, a, gamma) == pytest.approx(min(1 - a) - gamma**-2)
    assert analysis.riccati_margin(net, a, 1) == -np.inf


def test_theorem_1_equals_its_printed_form():
    net = Network(load_network("ring:5").edges, [[0.3, 0.8], *[[0.5, 0.6]] * 4])
    h, B, identity = 0.8, input_matrix(net), np.eye(5)
    G, root = ((1 - h) * h * identity - B @ B.T) / (1 - h) ** 2, h * identity + B @ B.T / (h - 1)
    printed = np.linalg.norm(G @ np.linalg.inv((1 - h) * G - root.T @ root), 2) ** 0.5
    assert analysis.uniform_bound(net) == pytest.approx(printed)


def test_lemma_1_and_its_isolated_nodes():
    assert analysis.zero_control_bound("path:3") == pytest.approx(1 / (0.5 - (0.25 - 0.02) ** 0.5))
    assert analysis.zero_control_bound(Network([[0, 1]], [[0.5], [0.5], [0.999]])) == pytest.approx(1000)


def test_the_cubic_may_have_no_positive_root():
    found = analysis.bounds(Network([[0, 1]], [[0.5], [0.5]]))
    assert found.paper_cubic is None
    assert not found.cubic_below_lower_bound
