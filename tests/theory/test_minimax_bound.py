"""The certificate for the minimax controller: the steps of its proof, and what it promises."""

import itertools

import numpy as np
import pytest
from dense import hinf_law, input_matrix
from loops import closed_loop, frozen_gain, random_multigraph

from dmac_gym import Network, analysis, load_network
from dmac_gym.theory.cases import HIGHER_SHARE, _moves, best_estimate
from dmac_gym.theory.cone_program import solve
from dmac_gym.theory.dissipation import Inequality


def minimax_bound(net):
    return analysis.certified_upper_bound(net, controller="minimax")


def mixtures(count):
    """One row of weights on the sorted candidates per mixture, in the order of a node's P."""
    eye = np.eye(count)
    pairs = itertools.combinations_with_replacement(range(count), 2)
    return np.array([(1 - HIGHER_SHARE) * eye[low] + HIGHER_SHARE * eye[high] for low, high in pairs])


@pytest.mark.parametrize("count", range(1, 7))
def test_every_case_only_moves_weight_onto_the_estimate(count):
    k, _, _, before, after = _moves(count)
    weights = mixtures(count)
    assert set(zip(k, after, strict=True)) == set(itertools.product(range(count), range(len(weights))))
    gained = weights[before] - weights[after]
    gained[np.arange(len(k)), k] = 0
    assert gained.max() <= 1e-15


def worst_step(net, P, kappa, g):
    """The top eigenvalue of one step's form in (x, x⁺), from the residuals themselves.

    It is over every estimate and next mixture, each with the best present mixture that the proof allows.
    """
    n, values = net.n_nodes, np.sort(net.candidates)
    weights, eye, highest = mixtures(values.shape[1]), np.eye(n), -np.inf
    P = P.reshape(n, -1)
    for k in itertools.product(range(values.shape[1]), repeat=n):
        K = hinf_law(net, values[range(n), k])
        residuals = [np.hstack([-np.diag(a) - input_matrix(net) @ K, eye]) for a in values.T]
        for after in itertools.product(range(len(weights)), repeat=n):
            allowed = [np.delete(weights <= weights[m], j, 1).all(1) for j, m in zip(k, after, strict=True)]
            form = np.diag([*-np.where(allowed, P, 0).max(axis=1), *P[range(n), after]])
            form[:n, :n] += kappa * (eye + K.T @ K)
            for share, residual in zip(weights[list(after)].T, residuals, strict=True):
                form -= g**2 * residual.T @ (share[:, None] * residual)
            highest = max(highest, np.linalg.eigvalsh(form)[-1])
    return highest


@pytest.mark.slow
@pytest.mark.parametrize(
    "net",
    [
        Network([[0, 1]], [[0.03, 0.97]] * 2),
        Network([[0, 1], [0, 1]], [[0.9, 0.1, 0.5], [0.3, 0.95, 0.6]]),
        Network([[0, 1], [1, 2], [2, 0]], [[0.042, 0.958], [0.9, 0.05], [0.5, 0.95]]),
    ],
    ids=str,
)
def test_the_storage_dissipates_in_every_dense_case(net):
    inequality = Inequality(net, best_estimate(net))
    P = solve(inequality).witness.P
    kappa = (inequality.g / minimax_bound(net)) ** 2
    assert worst_step(net, P, kappa, inequality.g) <= 0
    too_good = (inequality.g / (0.99 * analysis.lower_bound(net))) ** 2
    assert worst_step(net, P, too_good, inequality.g) > 0


@pytest.mark.slow
@pytest.mark.parametrize("ends", [False, True])
def test_it_lies_between_the_gain_of_hinf_and_the_bound_for_any_estimates(ends):
    for seed in range(25):
        net = random_multigraph(seed, 6, ends=ends)
        exact = frozen_gain(*closed_loop(net, net.highest, net.highest))
        assert exact <= minimax_bound(net) <= 1.02 * analysis.certified_upper_bound(net)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_attack_exceeds_it(seed):
    net = random_multigraph(seed, 4, ends=seed > 1)
    assert analysis.attack(net, "minimax", horizon=80, iterations=40).gain <= minimax_bound(net)


@pytest.mark.slow
def test_an_attack_comes_within_a_percent_of_it():
    net = Network([[0, 1], [1, 2], [2, 0]], [[0.3, 0.7], [0.6, 0.2], [0.5, 0.75]])
    found = analysis.attack(net, "minimax", horizon=120, iterations=40).gain
    assert 0.99 * minimax_bound(net) < found <= minimax_bound(net)


@pytest.mark.slow
@pytest.mark.parametrize(("models", "seed", "most"), [(2, 0, 1.01), (5, 1, 1.1)])
def test_it_is_near_the_lower_bound(models, seed, most):
    net = load_network("tree:31", models=models, seed=seed)
    assert 1 <= minimax_bound(net) / analysis.lower_bound(net) <= most


def test_the_order_of_the_candidates_and_isolated_nodes_do_not_matter():
    rows = [[0.1, 0.5, 0.9], [0.2, 0.95], [0.7]]
    shuffled = Network([[1, 2], [2, 3]], [[0.4], *(row[::-1] for row in rows)])
    assert minimax_bound(shuffled) == minimax_bound(Network([[0, 1], [1, 2]], rows))
