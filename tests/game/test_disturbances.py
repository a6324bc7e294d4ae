import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, from_rest, gain_of, input_matrix, play, random_network

from dmac_gym import FEATURES, analysis, load_network, load_policy

ESTIMATE, FIT = FEATURES.index("estimate"), FEATURES.index("fit")


def pushes(net, name, **rules):
    """The environment after an episode without control, and its w, recovered from the levels."""
    env = from_rest(net, name, gamma=0, **rules)
    x = play(env, load_policy("zero", env), seed=0)[0][..., 0].astype(float)
    return env.unwrapped, x[1:] - env.unwrapped.a * x[:-1]


@pytest.mark.parametrize("name", ["noise", "step", "sine", "worst"])
def test_the_fixed_disturbances_have_the_given_power(name):
    _, w = pushes("tree:3000", name, power=0.4)
    assert np.mean(w**2) == pytest.approx(0.4, rel=0.06)


def test_noise_is_white_across_its_blocks():
    _, w = pushes("tree:300", "noise", horizon=60)
    correlations = np.corrcoef(w) - np.eye(60)
    assert np.abs(correlations).max() < 0.3


def test_step_is_constant_and_sine_is_a_slow_sinusoid():
    _, w = pushes("tree:31", "step")
    assert w == pytest.approx(np.tile(w[0], (100, 1)), abs=1e-5)
    _, w = pushes("tree:31", "sine")
    sums = w[2:] + w[:-2]  # 2 cos(ω) times the sample between
    cosine = (sums * w[1:-1]).sum(axis=0) / (2 * w[1:-1] ** 2).sum(axis=0)
    assert sums == pytest.approx(2 * cosine * w[1:-1], abs=1e-4)
    assert np.cos(0.5) <= cosine.min() < 0.9
    assert np.abs(w).max() == pytest.approx(0.2**0.5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("net", [random_network(0), load_network("tree:300")], ids=["dense", "sparse"])
def test_worst_attains_the_hinf_gain(net):
    env, w = pushes(net, "worst")
    B = input_matrix(net)
    vector = np.linalg.eigh(np.diag((1 - env.a) ** 2) + B @ B.T)[1][:, 0]
    assert abs(w[0] @ vector) == pytest.approx(np.sqrt(0.1 * net.n_nodes), rel=1e-6)
    env = from_rest(net, "worst", horizon=2000)
    gain = gain_of(play(env, load_policy("hinf", env), seed=0)[3])
    assert 0.99 < gain / analysis.hinf_gain(net, env.unwrapped.a) <= 1


@pytest.mark.parametrize(("spec", "models"), [("tree:7", 2), ("tree:63", 3), ("grid:5x5", 5), ("path:2", 2)])
def test_flip_keeps_the_estimate_switching_at_bounded_power(spec, models):
    env = from_rest(load_network(spec, models=models), "flip", horizon=500)
    observations, _, _, infos = play(env, load_policy("minimax", env), seed=1)
    assert np.mean(np.diff(observations[..., ESTIMATE], axis=0) != 0) >= 0.9
    assert max(info["energy"] for info in infos) <= 0.1 * env.unwrapped.network.n_nodes


@pytest.mark.parametrize("initial_std", [0, 1])
@pytest.mark.parametrize("models", [2, 3, 5])
def test_decoy_makes_the_data_fit_a_wrong_candidate(models, initial_std):
    net = load_network("tree:63", models=models)
    env = gym.make(CONTROL, network=net, disturbance="decoy", initial_std=initial_std)
    last = play(env, load_policy("minimax", env), seed=1)[0][-1]
    assert np.mean(last[:, ESTIMATE] != env.unwrapped.a.astype(np.float32)) >= 0.9
    assert last[:, FIT] == pytest.approx(last[:, ESTIMATE], abs=1e-6)


def test_a_function_gets_the_time_the_state_and_the_seeded_generator():
    times = []

    def cancel(t, x, rng):
        times.append(t)
        x *= -env.unwrapped.a  # its own copy
        return x + rng.random()

    env = gym.make(CONTROL, network="tree:7", disturbance=cancel, horizon=3)
    first, second = (play(env, load_policy("zero", env), seed=4)[0] for _ in range(2))
    assert times == [0, 1, 2] * 2
    assert np.array_equal(first, second)
    assert np.ptp(first[1:, :, 0], axis=1).max() < 1e-6


@pytest.mark.parametrize(
    ("disturbance", "message"),
    [
        ("nose", "'nose'.*none, noise, step, sine, worst, decoy, flip, square, bursts, learned-adversary"),
        (np.zeros((99, 7)), r"\(99, 7\).*\(100, 7\)"),
        (np.full((100, 7), np.nan), "NaN"),
        (None, "real numbers"),
        (lambda t, x, rng: x[:3], r"step 0 has shape \(3,\)"),
        (lambda t, x, rng: x * (np.nan if t == 2 else 1), "step 2 holds NaN"),
        ("learned", "plays the controller's side"),
    ],
)
def test_a_bad_disturbance_is_named(disturbance, message):
    with pytest.raises(ValueError, match=message):
        env = gym.make(CONTROL, network="tree:7", disturbance=disturbance)
        play(env, load_policy("zero", env))


@pytest.mark.parametrize("nodes", [7, 3000])  # drawn by NumPy, and by compiled code
def test_noise_is_the_seeded_generators_own_stream(nodes):
    env = gym.make(CONTROL, network=f"path:{nodes}", horizon=5, gamma=0, power=0.25)
    env.reset(seed=3)
    rng = np.random.default_rng(3)
    rng.random(nodes), rng.standard_normal(nodes)  # the model and the start
    for expected in 0.5 * rng.standard_normal((5, nodes)):
        before = env.unwrapped.x
        env.step(np.zeros(nodes - 1))
        np.testing.assert_allclose(env.unwrapped.x - env.unwrapped.a * before, expected, atol=1e-12)
