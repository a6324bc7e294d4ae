import pickle
from types import SimpleNamespace

import control
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from dense import CONTROL, hinf_law, play
from scipy import signal

from dmac_gym import Network, compare, linear, load_network, load_policy

NET = load_network("path:3")
RNG = np.random.default_rng(0)
A, B, C, D = (0.3 * RNG.normal(size=shape) for shape in [(4, 4), (4, 3), (2, 4), (2, 3)])
SYSTEM = control.ss(A, B, C, D, dt=1)


@pytest.mark.parametrize("observation", ["local", "levels"])
@pytest.mark.parametrize("system", [SYSTEM, signal.StateSpace(A, B, C, D, dt=0.5)], ids=type)
def test_it_plays_as_python_control_does_and_forgets_at_each_reset(system, observation):
    env = gym.make(CONTROL, network=NET, horizon=9, observation=observation)
    policy = load_policy(pickle.loads(pickle.dumps(linear(system))), env)
    for seed in range(2):
        seen, flows, _, _ = play(env, policy, seed=seed)
        levels = seen[:-1].reshape(9, 3, -1)[..., 0]
        assert flows == pytest.approx(control.forced_response(SYSTEM, U=levels.T).outputs.T, abs=1e-6)


def test_each_copy_of_a_vector_has_its_own_memory():
    envs = gym.make_vec(CONTROL, 2, network=NET, horizon=9)
    policy, (seen, _), history = load_policy(linear(SYSTEM), envs), envs.reset(seed=0), []
    for t in range(6):
        if t == 3:
            seen, _ = envs.reset(options={"reset_mask": np.array([False, True])})
        history.append((seen[..., 0], flows := policy.predict(seen)[0]))
        seen = envs.step(flows)[0]
    levels, flows = map(np.array, zip(*history, strict=True))
    for copy, start in enumerate([0, 3]):
        expected = control.forced_response(SYSTEM, U=levels[start:, copy].T).outputs.T
        assert flows[start:, copy] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("law", [SYSTEM, D], ids=type)
def test_its_gradients_are_exact(law):
    policy, rng = load_policy(linear(law), NET), np.random.default_rng(1)
    seen, weights = rng.normal(size=(5, 2, 3, 10)).astype(np.float32), rng.normal(size=(5, 2, 2))
    states, total, slope, d_state = [None], 0, 0, None
    for t in range(5):
        flows, state = policy.predict(seen[t], states[-1], np.full(2, t == 0))
        states, total = [*states, state], total + np.sum(weights[t] * flows)
    for t in reversed(range(5)):
        d_seen, d_state = policy.pullback(seen[t], weights[t], states[t], d_state)
        slope += np.sum(d_seen * seen[t])
    assert slope == pytest.approx(total, rel=1e-5)  # a linear function is its gradient times its argument


@pytest.mark.slow
def test_a_gain_in_any_form_scores_as_the_built_in_law_does():
    net = Network(NET.edges, NET.candidates, labels=["Lund", "Dalby", "Eslöv"])
    K = 0.17 * hinf_law(net, net.highest)
    frame = pd.DataFrame(K, columns=net.labels)[["Eslöv", "Lund", "Dalby"]]
    laws = ["cautious", *map(linear, [K, K.tolist(), frame, control.ss([], [], [], K), linear(K)])]
    built_in, *rows = compare(net, laws, "step", task="Delay-v1", episodes=2).rows
    assert [row.mean_cost for row in rows] == pytest.approx([built_in.mean_cost] * 5, rel=1e-6)
    assert rows[0].controller == "linear"


@pytest.mark.slow
def test_cautious_is_not_in_a_default_comparison():
    names = {row.controller for row in compare(NET, disturbances="step", episodes=1, horizon=3).rows}
    assert "robust" in names and "cautious" not in names


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (control.ss(A, B, C, D), "not discrete"),
        (signal.StateSpace(A, B, C, D), "not discrete"),
        (control.tf([1], [1, 0.5], dt=1), "convert it to a StateSpace"),
        (SimpleNamespace(A=A, B=B.T, C=C, D=D), r"\(4, 4\), \(3, 4\), \(2, 4\) and \(2, 3\)"),
        (D.T, r"shape \(3, 2\); give a row for each edge"),
        (D[0], "give a matrix"),
        (D * np.nan, "K holds NaN"),
        ("robust", "K must be an array"),
    ],
)
def test_bad_laws_are_named(law, message):
    with pytest.raises(ValueError, match=message):
        load_policy(linear(law), NET)


def test_a_factory_may_return_a_law():
    made, given = compare(NET, {"made": lambda env: linear(SYSTEM), "given": linear(SYSTEM)}, "noise").rows
    assert made.mean_cost == given.mean_cost > 0
