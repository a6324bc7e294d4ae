"""Attempts to break the guard's promise, judged by a dense optimum."""

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, input_matrix, random_network
from ratios import optimum
from scipy.linalg import solve_discrete_are

from dmac_gym import Network, Scenario, analysis, guarded, linear, load_network, load_policy, replay
from dmac_gym.envs import GuardAction
from dmac_gym.game.context import Known
from dmac_gym.game.rules import Rules
from dmac_gym.shields import guard

pytestmark = pytest.mark.filterwarnings("error")
SLOW = load_network("path:3", candidates="slow")
FLAWS = pytest.mark.parametrize(
    "flaws", [{}, {"delay": 2}, {"flow_limit": 0.7}, {"drift": 0.3}], ids=" ".join
)
# Each proposes flows from the slope of |x|² by the flows.
HOSTILE = [
    lambda uphill, rng: 0 * uphill,
    lambda uphill, rng: 3 * uphill,
    lambda uphill, rng: -300 * uphill,
    lambda uphill, rng: 0 * uphill + 1e30,
    lambda uphill, rng: rng.standard_normal(uphill.shape) * 10.0 ** rng.integers(-2, 9),
]


def nearness(flaws):
    """Only on the flawless plant is the proof exact, and can a policy spend all that the pushes leave it."""
    return 1.3 if flaws else 1.02


def score_of(net, flaws, episode, cost):
    w, x0 = episode.w.copy(), np.zeros(net.n_nodes) if episode.x0 is None else episode.x0
    w[0] += np.broadcast_to(episode.a, w.shape)[0] * x0
    best = x0 @ x0 + optimum(net, episode.a, w, flaws.get("delay", 0), flaws.get("flow_limit"))
    return max(best, w.size / 100) / max(cost, w.size / 100)


def hostile_episodes(net, flaws, steps, count, rng):
    """Pushes from tiny to far outside the box; some starts off rest; under drift, new leaks at every step."""
    for k in range(count):
        size, shape = 10 ** rng.uniform(-1.5, 0.5 if k % 4 else 6), (steps, net.n_nodes)
        a = net.candidates[range(net.n_nodes), rng.integers(net.n_candidates)] if k % 3 else net.highest
        if "drift" in flaws:
            a = net.lowest + rng.choice([0, 0.4, 1, 1], shape) * (net.highest - net.lowest)
        w = rng.normal(size=shape) * rng.choice([0.1, 1]) + rng.normal(size=net.n_nodes) * rng.choice([0, 1])
        w *= size * (np.arange(steps) >= rng.choice([0, 0, steps // 2]))[:, None]
        yield Scenario(a, w, x0=None if k % 5 else 5 * size * rng.normal(size=net.n_nodes))


def hostile_scores(net, flaws, promise=None, steps=20, count=40, wrapped=False):
    """The promise, and the scores of a batch of episodes in which each copy has a hostile policy."""
    rng, B = np.random.default_rng(0), input_matrix(net)
    episodes = list(hostile_episodes(net, flaws, steps, count, rng))

    class Hostile:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            slopes = observation[..., 0] @ B
            return np.array([HOSTILE[k // 2 % 5](each, rng) for k, each in enumerate(slopes)]), None

    envs = gym.make_vec(CONTROL, count, network=net, horizon=steps, **flaws)
    envs = GuardAction(envs, promise) if wrapped else envs
    policy = Hostile() if wrapped else load_policy(guarded(Hostile(), promise=promise), envs)
    observations, costs, state = envs.reset(options={"scenario": episodes})[0], 0, None
    for _ in range(steps):
        flows, state = policy.predict(observations, state)
        observations, *_, infos = envs.step(flows)
        costs = costs + infos["cost"]
    scores = [score_of(net, flaws, *each) for each in zip(episodes, costs, strict=True)]
    return (envs if wrapped else policy).promise, np.array(scores)


@FLAWS
def test_hostile_episodes_keep_the_promise_and_come_near_it(flaws):
    promise, scores = hostile_scores(SLOW, flaws)
    assert promise <= scores.min() < promise * nearness(flaws)


@pytest.mark.slow
@FLAWS
@pytest.mark.parametrize("seed", range(5))
def test_the_highest_promise_and_a_low_one_hold_on_random_networks(seed, flaws):
    net, steps = random_network(seed, 2 + seed % 3, 1 + seed % 3), [2, 3, 12, 16, 20][seed]
    with pytest.raises(ValueError, match="the most that is proved") as refusal:
        GuardAction(gym.make(CONTROL, network=net, horizon=steps, **flaws), 1)
    most = float(str(refusal.value).partition("rules is ")[2].partition(";")[0])
    for promise in (most, 0.05):
        assert promise <= hostile_scores(net, flaws, promise, steps, 20, wrapped=seed % 2)[1].min()


@pytest.mark.slow
@FLAWS
def test_the_matrices_of_a_long_episode_keep_it_too(flaws, monkeypatch):
    monkeypatch.setattr(guard, "MOST_STEPS", 10)
    promise, scores = hostile_scores(SLOW, flaws, steps=40)
    assert promise <= scores.min() < 1.3 * promise


def test_the_settled_spread_solves_its_riccati_equation():
    (a, s, gamma), B = (
        (proof := guard.proof_for(SLOW, Rules(horizon=999, drift=1), None)[0]).accounts,
        proof.loop.B,
    )
    weight = np.diag(1 / (1 - gamma[0]))
    S = solve_discrete_are(np.diag(a[0]), np.eye(3), B @ B.T + np.diag(s[0]), weight)
    expected = np.linalg.inv(np.linalg.inv(S) + np.linalg.inv(weight))
    assert guard.accounts.terms_of(proof, 2 * proof.ratio).G[0, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@FLAWS
def test_the_attack_comes_near_and_does_not_pass(flaws):
    uphill = linear(3 * input_matrix(SLOW).T)
    found = analysis.attack(SLOW, guarded(uphill), objective="score", horizon=20, iterations=30, **flaws)
    promise = load_policy(guarded(uphill), gym.make(CONTROL, network=SLOW, horizon=20, **flaws)).promise
    cost = replay(SLOW, guarded(uphill), found.scenario, **flaws).cost
    assert found.method == "gradient"
    assert promise <= score_of(SLOW, flaws, found.scenario, cost) < promise * nearness(flaws)


@pytest.mark.parametrize("delay", [0, 2])
def test_it_stops_exactly_where_the_worst_future_would_break_the_promise(delay):
    """With known leaks, the most excess over all pushes that may still come is that of one quadratic form."""
    net, steps, now = Network([[0, 1], [1, 2]], [[0.9], [0.6], [0.95]]), 9, 3
    rules, rng, B, A = (
        Rules(horizon=steps, delay=delay),
        np.random.default_rng(0),
        input_matrix(net),
        net.highest,
    )
    made, memory = guard.Guard(net, None, rules), None
    levels, sent = rng.normal(size=(now + 1, 3)), [np.zeros(2)] * (delay + 1)
    for t, x in enumerate(levels):
        known = Known(np.array([t]), np.reshape(sent[t + 1 :], (1, delay, 2)), sent[-1][None], sent[t][None])
        flows, memory, report = made.step(x[None], 30 * rng.normal(size=(1, 2)) * (t == now), memory, known)
        sent.append(flows[0])
    assert report[0] == 1

    def excess(later):
        x, u = np.vstack([levels, later.reshape(-1, 3)]), sent[1:]
        for t in range(now + 1, steps - delay):
            u = [*u, guard.fallback_flows(net, rules, x[t, None], np.array([u[t:]]), None)[0]]
        w = np.vstack([x[1:] - A * x[:-1] - u[:-1] @ B.T, np.zeros(3)])
        w[0] += A * x[0]
        return np.sum(x**2) + np.sum(np.square(u)) - made._terms.r * (x[0] @ x[0] + optimum(net, A, w, delay))

    units = np.eye(3 * (steps - now - 1))
    at_zero, at_units = excess(0 * units[0]), np.array([*map(excess, units)])
    bend = np.array([[excess(i + j) for i in units] for j in units]) - at_units - at_units[:, None] + at_zero
    slope = at_units - at_zero - np.diag(bend) / 2
    most = at_zero - slope @ np.linalg.solve(bend, slope) / 2
    assert most == pytest.approx(made._allowance, abs=1e-5) and at_zero < -0.1


@pytest.mark.slow
def test_under_sensor_noise_the_bound_grows_by_the_errors():
    rng, steps = np.random.default_rng(0), 20
    with pytest.warns(UserWarning, match="promises nothing of the true levels"):
        env = GuardAction(gym.make(CONTROL, network=SLOW, horizon=steps, sensor_noise=0.1), 0.5)
    for episode in hostile_episodes(SLOW, {}, steps, 20, rng):
        errors = rng.normal(0, 0.1, (steps + 1, 3))
        x, cost = env.reset(options={"scenario": Scenario(episode.a, episode.w, errors)})[0][:, 0], 0
        for _ in range(steps):
            observation, *_, info = env.step(3 * x @ input_matrix(SLOW))
            x, cost = observation[:, 0], cost + info["cost"]
        best = max(optimum(SLOW, episode.a, episode.w), steps * 3 / 100)
        assert cost**0.5 <= (2 * best) ** 0.5 + (1 + 2**0.5) * np.linalg.norm(errors)
