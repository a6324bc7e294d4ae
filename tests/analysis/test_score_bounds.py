import warnings

import control
import numpy as np
import pytest
from dense import from_rest, hinf_law, play, random_network
from linear_loops import choices, exact_ratio, fallback, lqr_law, ragged_network, state_space, worst_episode
from ratios import optimum

from dmac_gym import Network, analysis, linear, load_network, load_policy
from dmac_gym._support.checks import Notice

SLOW = load_network("path:3", candidates="slow")


def smoothed(net, scale=1.0):
    """A third of `robust-lqr`, and a third on the levels' running mean, which is kept in units of `scale`."""
    K, eye = lqr_law(net, net.highest) / 3, np.eye(net.n_nodes)
    return 0.6 * eye, 0.4 * eye / scale, K * scale, K


@pytest.mark.slow
def test_uncertain_nodes_count_towards_the_work_wherever_they_are_listed():
    edges, rows = [(node, node + 1) for node in range(128)], [[0.7]] * 99 + [[0.3, 0.7]] * 30
    last, first = (analysis.score_bounds(Network(edges, each), horizon=4) for each in (rows, rows[::-1]))
    assert last == pytest.approx(first, rel=2e-3) and last[0] < last[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "task", "least", "ceiling"),
    [
        ("tree:7", "Mixed-v1", 0.557, 0.580),
        ("tree:7", "Delay-v1", 0.32, 0.368),
        ("tree:7", "Limit-v1", 0.32, 0.580),
        ("tree:7", "Drift-v1", 0.55, 0.580),
        ("tree:31", "Mixed-v1", 0.52, 0.565),
    ],
)
def test_the_bounds_that_the_manual_gives(network, task, least, ceiling):
    low, high = analysis.score_bounds(network, task=task)
    assert least <= low < high == pytest.approx(ceiling, abs=2e-3)


@pytest.mark.slow
def test_the_flawless_plant_keeps_its_exact_bound_with_two_thousand_accounts():
    # The figure is that of the release 1bdc8ff, which tried every choice of the leaks by another recursion.
    assert analysis.score_bounds("tree:11", task="Mixed-v1", horizon=10)[0] == pytest.approx(
        0.5582800301907805, 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_under_a_delay_the_ceiling_is_above_what_the_fallback_keeps_with_known_leaks(seed):
    net = random_network(seed, nodes=3, models=1)
    (low, high), flawless = (analysis.score_bounds(net, horizon=20, delay=delay) for delay in (3, 0))
    assert 1 / low == pytest.approx(exact_ratio(net, fallback(net), 20, 3), rel=2e-5)
    assert low < high < flawless[1] and high < 1.15 * low


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero", "robust", "robust-lqr", "cautious"])
@pytest.mark.parametrize(("seed", "delay"), [(0, 0), (1, 2)])
def test_a_built_in_laws_bound_is_its_exact_ratio(name, seed, delay):
    net = ragged_network(seed)
    robust = hinf_law(net, net.highest)
    K = {"zero": 0 * robust, "robust": robust, "cautious": 0.17 * robust}.get(name, lqr_law(net, net.highest))
    exact = exact_ratio(net, lambda t, x, in_transit: K @ x, 12, delay)
    assert (
        exact < 1 / analysis.score_bounds(net, controller=name, horizon=12, delay=delay)[0] < exact * 1.00002
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "delay", "scale"), [(0, 0, 1), (1, 2, 1), (2, 1, 1e6), (3, 0, 1e-6)])
def test_an_episode_of_a_state_space_law_reaches_its_bound_and_does_not_pass_it(seed, delay, scale):
    net = ragged_network(seed)
    law, dense = linear(control.ss(*smoothed(net, scale), dt=1)), state_space(*smoothed(net))
    low, _ = analysis.score_bounds(net, controller=law, horizon=12, delay=delay)
    a = max(choices(net), key=lambda a: worst_episode(net, a, dense, 12, delay)[0])
    w = worst_episode(net, a, dense, 12, delay)[1]
    env = from_rest(net, w, horizon=12, delay=delay)
    cost = sum(info["cost"] for info in play(env, load_policy(law, env), options={"a": a})[3])
    assert low < optimum(net, a, w, delay) / cost < low * (1 + 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("flaws", [{"flow_limit": 0.3}, {"delay": 2}], ids=" ".join)
def test_the_attack_does_not_get_below_a_bound(flaws):
    law = linear(control.ss(*smoothed(SLOW), dt=True))
    low, high = analysis.score_bounds(SLOW, controller=law, horizon=16, **flaws)
    found = analysis.attack(SLOW, law, objective="score", horizon=16, iterations=30, **flaws)
    assert low < found.score < high and found.method == "gradient"
    assert "flow_limit" in flaws or found.score < 1.02 * low


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "arguments", "reason"),
    [
        ("path:3", {"task": "Sensor-v1"}, "sensors' errors"),
        ("path:3", {"delay": 1, "flow_limit": 1}, "not both"),
        ("path:301", {}, "up to 300 numbers, and this one has 301"),
        ("path:301", {"controller": "robust-lqr"}, "up to 300"),
        ("path:100", {"delay": 3}, "this one has 397"),
        ("path:2", {"controller": linear([[-40, 40]]), "horizon": 1000}, "unstable"),
        ("path:2", {"controller": linear([[-40, 40]]), "horizon": 1000, "drift": 0.1}, "unstable"),
    ],
)
def test_where_there_is_no_proof_a_notice_says_why(network, arguments, reason):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.warns(Notice, match=f"no worst score is proved: .*{reason}"):
            low, high = analysis.score_bounds(network, **{"horizon": 12} | arguments)
    assert low is None and 0 < high <= 1


@pytest.mark.parametrize("controller", ["mpc", "hinf", np.zeros((2, 3))], ids=type)
def test_a_controller_that_is_not_one_linear_law_is_refused(controller):
    with pytest.raises(ValueError, match=r"cautious; or give dmac_gym\.linear"):
        analysis.score_bounds(SLOW, controller=controller)


@pytest.mark.slow
def test_a_law_with_a_high_gain_has_a_bound_under_a_flow_limit():
    free, limited = (
        analysis.score_bounds("tree:7", candidates="slow", controller="robust", flow_limit=limit)[0]
        for limit in (None, 2)
    )
    assert 0.9 * free < limited <= free  # a proof for every limit covers one that is never reached
