"""The hindsight optimum, against a dense bounded least-squares solve."""

import numpy as np
import pytest
from dense import from_rest, input_matrix, play, random_network
from scipy.optimize import lsq_linear

from dmac_gym import Network, load_network, load_policy
from dmac_gym.analysis import hindsight_cost
from dmac_gym.theory import hindsight


def dense_optimum(net, a, w, delay=0, flow_limit=None):
    """The levels are an affine function of all the flows that act, built up step by step."""
    (steps, n), B = w.shape, input_matrix(net)
    unknowns = net.n_edges * (steps - delay)
    by_flows, free, rows, offsets = np.zeros((n, unknowns)), np.zeros(n), [], []
    for t, a_t in enumerate(np.broadcast_to(a, w.shape)):
        rows.append(by_flows)
        offsets.append(free)
        by_flows, free = a_t[:, None] * by_flows, a_t * free + w[t]
        if t >= delay:
            by_flows += B @ np.eye(net.n_edges, unknowns, net.n_edges * (t - delay))
    matrix, target = np.vstack([*rows, np.eye(unknowns)]), -np.concatenate([*offsets, np.zeros(unknowns)])
    limit = flow_limit or np.inf
    return 2 * lsq_linear(matrix, target, (-limit, limit), method="bvls", tol=1e-12).cost


@pytest.mark.slow
@pytest.mark.parametrize("drift", [False, True])
@pytest.mark.parametrize("flow_limit", [None, 0.3])
@pytest.mark.parametrize("delay", [0, 3])
def test_it_is_just_below_the_dense_optimum(delay, flow_limit, drift):
    for seed in range(4):
        net, rng = random_network(seed, 5), np.random.default_rng(seed)
        a = net.candidates[np.arange(5), rng.integers(2, size=(20, 5) if drift else 5)]
        w = rng.standard_normal((20, 5)) + seed * rng.standard_normal(5)
        exact = dense_optimum(net, a, w, delay, flow_limit)
        assert (1 - 2e-6) * exact < hindsight_cost(net, a, w, delay=delay, flow_limit=flow_limit) <= exact


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flow_limit", [None, 100])
def test_slow_leaks_over_a_long_episode(flow_limit):
    net = Network([[0, 1], [1, 2]], [[0.999], [0.998], [0.9995]], b=0.015)
    w = np.random.default_rng(0).standard_normal((150, 3)) + np.array([3, 0, -3])
    exact = dense_optimum(net, net.highest, w, flow_limit=flow_limit)
    assert (1 - 2e-6) * exact < hindsight_cost(net, net.highest, w, flow_limit=flow_limit) <= exact


@pytest.mark.parametrize("controller", ["zero", "minimax", "lqr"])
def test_no_controller_is_below_it(controller):
    net, w = load_network("tree:7"), np.random.default_rng(0).standard_normal((30, 7))
    env = from_rest(net, w, horizon=30)
    infos = play(env, load_policy(controller, env), options={"a": net.highest})[3]
    cost = sum(info["cost"] for info in infos)
    assert hindsight_cost(net, net.highest, w) < cost
    if controller == "zero":
        for helpless in ({"flow_limit": 0}, {"delay": 29}, {"delay": 1000}):
            assert (1 - 1e-9) * cost < hindsight_cost(net, net.highest, w, **helpless) <= cost


def test_it_scales_with_w_and_leaves_it_alone():
    net, w = random_network(0), np.random.default_rng(0).standard_normal((10, 6))
    kept, cost = w.copy(), hindsight_cost(net, net.lowest, w)
    assert np.array_equal(w, kept)
    for size in (1e-150, 1e150):
        assert hindsight_cost(net, net.lowest, size * w) / size**2 == pytest.approx(cost)
    assert [hindsight_cost(net, net.lowest, rest) for rest in (0 * w, w[:1], w[:0])] == [0, 0, 0]


def test_an_unfinished_search_says_so_and_stays_below(monkeypatch):
    monkeypatch.setattr(hindsight, "MAX_PASSES", 3)
    net, w = random_network(0), np.random.default_rng(0).standard_normal((10, 6))
    with pytest.warns(UserWarning, match="too low"):
        assert hindsight_cost(net, net.highest, w) < dense_optimum(net, net.highest, w)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": np.ones(3)}, "w has shape"),
        ({"w": np.full((4, 3), np.nan)}, "w holds NaN"),
        ({"a": np.full((5, 3), 0.5)}, "a has shape"),
        ({"a": [0.5, 1.5, 0.5]}, "a holds 1.5"),
        ({"delay": 1.5}, "delay must be a whole number"),
        ({"flow_limit": -1}, "flow_limit must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        hindsight_cost("path:3", **{"a": [0.5] * 3, "w": np.ones((4, 3))} | change)
