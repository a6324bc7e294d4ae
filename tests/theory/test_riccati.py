"""The weight of the Riccati gain, against SciPy's dense solver."""

import numpy as np
import pytest
from dense import input_matrix
from loops import random_multigraph
from scipy.linalg import solve_discrete_are

from dmac_gym import Network, load_network
from dmac_gym.theory import riccati
from dmac_gym.theory.riccati import RiccatiWeight

SLOW = Network([[0, 1], [1, 2]], [[0.99999, 0.5], [0.9999, 0.01], [0.99998, 0.999]], b=0.001)


def exact_product(net, a, y):
    B = input_matrix(net)
    P = solve_discrete_are(np.diag(a), B, np.eye(net.n_nodes), np.eye(net.n_edges))
    return np.linalg.solve(np.linalg.inv(P) + B @ B.T, y)


@pytest.mark.slow
@pytest.mark.parametrize(("dense_nodes", "error"), [(100, 1e-7), (0, 2e-5)])
def test_it_is_the_dense_solution(monkeypatch, dense_nodes, error):
    monkeypatch.setattr(riccati, "DENSE_NODES", dense_nodes)
    monkeypatch.setattr(riccati, "STIFF_NODES", dense_nodes)
    awkward = [random_multigraph(seed, 12, ends=seed > 5) for seed in range(20)]
    for net in [*awkward, SLOW, load_network("grid:7x7")]:
        a_rows = np.stack([net.highest, net.lowest, net.highest])
        y = np.random.default_rng(0).standard_normal(a_rows.shape) * [[1], [1e-200], [1e200]]
        for a, given, found in zip(a_rows, y, RiccatiWeight(net).times(a_rows, y), strict=True):
            exact = exact_product(net, a, given)
            assert np.abs(found - exact).max() <= error * np.abs(exact).max()


@pytest.mark.parametrize("spec", ["tree:7", "tree:200"])
def test_one_row_of_a_serves_many_rows_of_y(spec):
    net = load_network(spec)
    y, weight = np.eye(3, net.n_nodes) * [[1], [0], [2]], RiccatiWeight(net)
    found = weight.times(net.lowest[None], y)
    assert np.array_equal(found, weight.times(np.tile(net.lowest, (3, 1)), y))
    assert found.any(axis=1).tolist() == [True, False, True]


def test_the_same_leaks_are_solved_once_for_all_policies():
    net = load_network("tree:9", seed=5)
    a_rows, before = np.stack([net.lowest, net.highest, net.lowest]), riccati._matrix.cache_info().misses
    for order in (a_rows, a_rows[::-1], a_rows[1:]):
        RiccatiWeight(net).times(order, order)
    assert riccati._matrix.cache_info().misses == before + 2
