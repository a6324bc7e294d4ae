"""The certified upper bound: its value, its soundness against dense matrices, and its failures."""

import itertools
import sys
from dataclasses import replace
from types import SimpleNamespace

import clarabel
import networkx as nx
import numpy as np
import pytest
from dense import network_of, reference
from loops import closed_loop, frozen_gain, random_multigraph, switching_gain

from dmac_gym import Network, analysis, load_network
from dmac_gym._support.progress import listening
from dmac_gym.theory.cases import any_estimate, best_estimate, count_blocks
from dmac_gym.theory.certificate import SolverError, _crude_by_node, certify
from dmac_gym.theory.cone_program import size_refusal, solve
from dmac_gym.theory.dissipation import Inequality, Witness


def crude_bound(net):
    return _crude_by_node(net).max()


def frozen_loops(net):
    choices = list(itertools.product(*map(np.unique, net.candidates)))
    return [closed_loop(net, a, estimate) for a in choices for estimate in choices]


def worst_dissipation(net, P, kappa, g):
    """The top eigenvalue of |x⁺|²_P − |x|²_P + κ(|x|² + |u|²) − g²|w|², over every a and estimate."""
    eye, highest = np.eye(net.n_nodes), -np.inf
    for M, C in frozen_loops(net):
        step = np.hstack([M, eye])
        form = step.T @ np.diag(P) @ step
        form += np.block([[kappa * C.T @ C - np.diag(P), 0 * eye], [0 * eye, -(g**2) * eye]])
        highest = max(highest, np.linalg.eigvalsh(form)[-1])
    return highest


@pytest.mark.parametrize("case", reference("gains"), ids=lambda case: case["name"])
def test_reference_values(case):
    net = network_of(case)
    found = certify(net)
    assert found.value >= case["lower_bound"]
    if case["certified_upper_bound"] is None:
        assert (found.method, found.value) == ("crude", crude_bound(net))
    else:
        assert found.method == "sdp"
        assert found.value <= 1.02 * case["certified_upper_bound"]


TRIANGLE_WITH_TAIL = Network(
    [[0, 1], [1, 2], [2, 0], [2, 3], [2, 3]], [[0.2, 0.8], [0.7, 0.4], [0.15, 0.5, 0.85], [0.6]]
)


@pytest.mark.parametrize("net", [TRIANGLE_WITH_TAIL, load_network("star:4"), load_network("path:4")], ids=str)
def test_the_storage_function_dissipates_for_all_leaks_and_estimates(net):
    inequality = Inequality(net, any_estimate(net))
    witness = solve(inequality).witness
    kappa = inequality.proven_weight(witness)
    assert certify(net).value == inequality.g / np.sqrt(kappa)
    assert worst_dissipation(net, witness.P, kappa, inequality.g) <= 0
    assert worst_dissipation(net, witness.P, 1.2 * kappa, inequality.g) > 0


@pytest.mark.slow
@pytest.mark.parametrize("field", Witness._fields)
def test_the_check_is_sound_on_a_spoiled_witness(field):
    inequality = Inequality(TRIANGLE_WITH_TAIL, any_estimate(TRIANGLE_WITH_TAIL))
    witness = solve(inequality).witness
    values, rng = getattr(witness, field), np.random.default_rng(0)
    for factor in (0.98, 1.02, rng.uniform(0.98, 1.02, values.shape)):
        spoiled = witness._replace(**{field: values * factor})
        kappa = inequality.proven_weight(spoiled)
        assert kappa <= witness.kappa[0] * (1 + 1e-4)
        assert kappa > 0
        assert worst_dissipation(TRIANGLE_WITH_TAIL, spoiled.P, kappa, inequality.g) <= 0


@pytest.mark.slow
@pytest.mark.parametrize("ends", [False, True])
def test_no_frozen_pair_exceeds_the_bound(ends):
    for seed in range(20):
        net = random_multigraph(seed, 4, ends=ends)
        assert max(frozen_gain(*loop) for loop in frozen_loops(net)) <= certify(net).value <= crude_bound(net)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [False, True])
def test_no_switching_exceeds_the_bound(ends):
    for seed in range(20):
        net, rng = random_multigraph(seed, 6, ends=ends), np.random.default_rng(seed)
        bound = certify(net).value
        for dwell in (1, 2, 8):
            picks = rng.integers(net.n_candidates, size=(1 + 32 // dwell, net.n_nodes))
            a, *estimates = net.candidates[np.arange(net.n_nodes), picks]
            assert switching_gain(net, a, np.repeat(estimates, dwell, axis=0)) <= bound


@pytest.mark.slow
@pytest.mark.parametrize("ends", [False, True])
def test_random_networks_never_fail(ends):
    methods = {certify(random_multigraph(seed, 12, ends=ends)).method for seed in range(100)}
    assert methods == {"sdp", "crude"}


@pytest.mark.parametrize("row", [[0.7], [0.7, 0.7]])
def test_a_known_uniform_leak_gets_its_exact_gain(row):
    assert certify(Network([[0, 1], [1, 2]], [row] * 3)).value == pytest.approx(1 / 0.3, rel=1e-4)


def test_parts_are_bounded_by_the_worst_of_them():
    rows = [[0.2, 0.8], [0.3, 0.6], [0.1, 0.9], [0.5, 0.7]]
    first, second = Network([[0, 1]], rows[:2]), Network([[0, 1]], rows[2:])
    both = Network([[0, 1], [2, 3]], rows)
    assert certify(both).value == pytest.approx(max(certify(first).value, certify(second).value), rel=1e-4)
    assert crude_bound(both) == max(crude_bound(first), crude_bound(second))


def test_an_isolated_node_counts_with_its_exact_gain():
    rows = [[0.2, 0.8], [0.3, 0.6]]
    assert certify(Network([[1, 2]], [[0.1, 0.999], *rows])).value == pytest.approx(1000)
    assert certify(Network([[1, 2]], [[0.1], *rows])) == certify(Network([[0, 1]], rows))


def test_the_crude_formula():
    net = Network([[0, 1], [1, 2]], [[0.2, 0.9], [0.8], [0.5]])
    assert crude_bound(net) == pytest.approx(np.sqrt(3 * (1 + 0.02 * 100)) * 10)


def test_the_square_root_of_n_is_needed():
    """One node that underestimates its a collects what all the others push out."""
    n = 25
    net = Network([[0, leaf] for leaf in range(1, n)], [[0.5, 0.9999]] * n, b=0.001)
    gain = frozen_gain(*closed_loop(net, net.highest, [0.5, *net.highest[1:]]))
    assert 0.9 * np.sqrt(n) / (1 - 0.9999) < gain <= crude_bound(net)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
@pytest.mark.parametrize("spec", ["tree:255", "grid:10x10", "star:200"])
def test_larger_networks_are_certified_repeatably(spec):
    found = certify(load_network(spec))
    assert found.method == "sdp"
    assert found == certify(load_network(spec))


def tamper(monkeypatch, *changes):
    """Pass the solver's answers through `changes`, one each, and the last for all further answers."""
    real, queue = clarabel.DefaultSolver, list(changes)

    def solver(*problem):
        true = real(*problem).solve()
        answer = {"status": true.status, "x": np.array(true.x), "obj_val_dual": true.obj_val_dual}
        change = queue.pop(0) if len(queue) > 1 else queue[0]
        tampered = SimpleNamespace(**answer | change(answer["x"]))
        return SimpleNamespace(solve=lambda: tampered, set_termination_callback=lambda _: None)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)


@pytest.mark.parametrize("status", ["MaxIterations", "NumericalError", "PrimalInfeasible"])
def test_a_failed_solver_is_an_error(monkeypatch, status):
    tamper(monkeypatch, lambda x: {"status": getattr(clarabel.SolverStatus, status)})
    with pytest.raises(SolverError, match=status):
        certify(TRIANGLE_WITH_TAIL)


LIES = {
    "a better bound": lambda x: {"x": np.r_[1.1 * x[0], x[1:]], "obj_val_dual": -1.1 * x[0]},
    "too much storage": lambda x: {"x": 1e6 * x},
    "zeros": lambda x: {"x": 0 * x},
    "negated": lambda x: {"x": -x},
    "NaN": lambda x: {"x": np.nan * x},
}


@pytest.mark.slow
@pytest.mark.parametrize("lie", LIES)
def test_a_lying_solver_is_an_error(monkeypatch, lie):
    tamper(monkeypatch, LIES[lie])
    with pytest.raises(SolverError, match="eigenvalue check"):
        certify(TRIANGLE_WITH_TAIL)


def test_a_failed_attempt_is_followed_by_another(monkeypatch):
    expected = certify(TRIANGLE_WITH_TAIL).value
    tamper(monkeypatch, LIES["zeros"], lambda x: {})
    assert certify(TRIANGLE_WITH_TAIL).value == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "reason"),
    [(lambda: "tree:30000", "too large"), (lambda: nx.random_regular_graph(6, 4000, seed=0), "too densely")],
)
def test_a_network_above_the_limits_is_refused_before_solving(monkeypatch, source, reason):
    net = load_network(source())
    monkeypatch.delattr(clarabel, "DefaultSolver")
    with pytest.raises(ValueError, match=reason) as error:
        certify(net)
    assert str(error.value) == size_refusal(net)


@pytest.mark.parametrize("spec", ["tree:10000", "grid:60x60"])
def test_large_sparse_networks_are_allowed(spec):
    assert size_refusal(load_network(spec)) is None


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    with pytest.raises(ImportError, match="'certify' extra"):
        certify(TRIANGLE_WITH_TAIL)
    assert np.isfinite(crude_bound(TRIANGLE_WITH_TAIL))


def test_one_failed_bound_leaves_the_others(monkeypatch):
    whole = analysis.bounds(TRIANGLE_WITH_TAIL, certify=True)
    tamper(monkeypatch, *[LIES["zeros"]] * 4, lambda x: {})
    with pytest.warns(UserWarning, match="leaving out the bound for any estimates: the solver"):
        found = analysis.bounds(TRIANGLE_WITH_TAIL, certify=True)
    assert found == replace(whole, certified_upper_bound=None, certified_method=None)


def test_too_many_mixtures_are_refused_and_leave_the_other_bounds():
    net = load_network("path:3", models=60)
    with pytest.raises(ValueError, match="too large"):
        analysis.certified_upper_bound(net, controller="minimax")
    with pytest.warns(UserWarning, match="leaving out the bound for minimax: the network is too large"):
        found = analysis.bounds(net, certify=True)
    assert found.minimax_upper_bound is None
    assert found.certified_upper_bound == analysis.certified_upper_bound(net)


@pytest.mark.parametrize(("cases", "mixtures"), [(any_estimate, False), (best_estimate, True)])
def test_the_limit_counts_the_blocks_that_are_made(cases, mixtures):
    made = cases(TRIANGLE_WITH_TAIL)
    assert count_blocks(TRIANGLE_WITH_TAIL, mixtures=mixtures) == len(made.node) + len(set(made.after))


def test_only_the_robust_bound_needs_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    net = load_network("tree:9")
    assert analysis.certified_upper_bound(net, controller="robust") == analysis.bounds(net).robust_upper_bound
    with pytest.raises(ImportError, match="'certify' extra"):
        analysis.bounds(net, certify=True)
    with pytest.raises(ValueError, match="'lqr'; use one of: robust, minimax"):
        analysis.certified_upper_bound(net, controller="lqr")


def test_the_solver_reports_its_progress_and_can_be_interrupted():
    seen = []

    def listener(fraction):
        seen.append(fraction)
        if fraction > 0.3:
            raise KeyboardInterrupt

    with listening(listener), pytest.raises(KeyboardInterrupt):
        certify(TRIANGLE_WITH_TAIL)
    assert len(seen) > 3
    assert max(seen[:-1]) <= 0.3 < seen[-1] < 1
