import numpy as np
import pytest
from dense import (
    Hidden,
    Linear,
    finite_horizon_gain,
    from_rest,
    gain_of,
    hinf_law,
    input_matrix,
    play,
    random_network,
)

from dmac_gym import Network, analysis, load_network, load_policy
from dmac_gym.controllers import MinimaxAdaptive, RobustHInfinity

COUNTEREXAMPLE = Network([[0, 1]], [[0.03, 0.97]] * 2)
EXTREME = Network([[0, 1]], [[0.021, 0.979]] * 2)
ROUNDING = 1e-6  # observations and actions are float32


def replayed(net, controller, found):
    env = from_rest(net, found.w, horizon=len(found.w))
    return gain_of(play(env, load_policy(controller, env), options={"a": found.a})[3])


@pytest.mark.parametrize("name", ["zero", "hinf", "robust"])
@pytest.mark.parametrize("seed", range(2))
def test_linear_controllers_reach_their_exact_gain(seed, name):
    net = random_network(seed)
    a = net.candidates[:, 0]
    K = {"zero": 0, "hinf": 1, "robust": 1}[name] * hinf_law(net, net.highest if name == "robust" else a)
    exact = finite_horizon_gain(net, a, K, 40)
    for controller, method, least in ((name, "gradient", 0.99), (Linear(K), "black box", 0.95)):
        found = analysis.attack(net, controller, a=a, horizon=40, iterations=60)
        assert least <= found.gain / exact <= 1 + ROUNDING
        assert found.method == method


def test_a_hidden_centralised_law_is_found_too():
    net = random_network(5)
    K = np.random.default_rng(0).normal(0, 0.3, (net.n_edges, net.n_nodes))
    found = analysis.attack(net, Linear(K), a=net.lowest, horizon=40, iterations=60)
    assert 0.95 <= found.gain / finite_horizon_gain(net, net.lowest, K, 40) <= 1 + ROUNDING


def test_it_deceives_minimax():
    found = analysis.attack(COUNTEREXAMPLE, "minimax", a=[0.03, 0.03], horizon=120)
    assert found.gain >= 4.6
    assert replayed(COUNTEREXAMPLE, "minimax", found) == pytest.approx(found.gain, rel=1e-12)


@pytest.mark.parametrize("controller", ["robust", Hidden(RobustHInfinity(EXTREME))])
def test_it_finds_the_model_and_the_alternating_signal_that_break_robust(controller):
    found = analysis.attack(EXTREME, controller, iterations=60)
    assert found.a.tolist() == [0.021, 0.021]
    assert (
        91.5
        <= found.gain
        <= finite_horizon_gain(EXTREME, found.a, hinf_law(EXTREME, EXTREME.highest), 100) * (1 + ROUNDING)
    )


def test_the_papers_cubic_is_no_upper_bound():
    found = analysis.attack(COUNTEREXAMPLE, "minimax", horizon=120, iterations=10)
    assert replayed(COUNTEREXAMPLE, "minimax", found) > 2 * analysis.paper_cubic(COUNTEREXAMPLE)


@pytest.mark.parametrize("seed", range(6))
def test_nothing_exceeds_the_certified_bound(seed):
    net = random_network(seed, nodes=2 + seed, models=2 + seed % 3)
    certified = analysis.certified_upper_bound(net)
    assert analysis.lower_bound(net) <= certified
    for controller in ("minimax", "robust", "hinf"):
        assert analysis.attack(net, controller, horizon=50, iterations=45).gain <= certified


@pytest.mark.parametrize("controller", ["learned", "lqr", Hidden(MinimaxAdaptive(load_network("tree:7")))])
def test_a_result_repeats_and_replays(controller):
    found, again = (
        analysis.attack("tree:7", controller, horizon=30, energy=3, iterations=20) for _ in range(2)
    )
    assert np.array_equal(found.w, again.w)
    assert found.energy == pytest.approx((found.w**2).sum()) == pytest.approx(3)
    assert replayed(load_network("tree:7"), controller, found) == pytest.approx(found.gain, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": np.full(7, 0.5)}, "not a candidate"),
        ({"horizon": 1}, "horizon"),
        ({"horizon": 10**7}, "at most 20,000,000"),
        ({"energy": 0}, "energy"),
        ({"controller": Linear(np.full((6, 7), np.nan))}, "Linear at step 0 holds NaN"),
        ({"controller": Linear(1000 * np.eye(6, 7))}, "overflow"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        analysis.attack("tree:7", **{"controller": "minimax"} | options)


def test_a_subclass_is_not_attacked_with_its_parents_gradient():
    class Doubled(RobustHInfinity):
        def predict(self, observation, **_):
            return 2 * super().predict(observation)[0], None

    net = random_network(0)
    found = analysis.attack(net, Doubled, a=net.lowest, horizon=40, iterations=60)
    assert found.method == "black box"
    assert found.gain >= 0.95 * finite_horizon_gain(net, net.lowest, 2 * hinf_law(net, net.highest), 40)


@pytest.mark.parametrize("taps", [[0, 0, 0, 0, 0.7], 0.97 ** np.arange(60)], ids=["delay", "integrator"])
def test_a_hidden_linear_law_with_memory_reaches_its_exact_gain(taps):
    net, horizon = load_network("grid:2x3", seed=2), 60
    B, identity = input_matrix(net), np.eye(horizon)
    K = -B.T / net.b

    class Filtered:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            past = [observation[..., 0], *(state or [])][: len(taps)]
            return np.tensordot(taps[: len(past)], past, 1) @ K.T, past

    control = np.kron(sum(tap * np.eye(horizon, k=-lag) for lag, tap in enumerate(taps)), K)
    delay = np.kron(np.eye(horizon, k=-1), np.eye(6))
    loop = np.kron(identity, np.diag(net.highest)) + np.kron(identity, B) @ control
    levels = np.linalg.solve(np.eye(6 * horizon) - delay @ loop, delay)
    exact = np.linalg.norm(np.vstack([levels, control @ levels]), 2)
    found = analysis.attack(net, Filtered(), a=net.highest, horizon=horizon, iterations=2)
    assert 0.99 <= found.gain / exact <= 1 + ROUNDING
