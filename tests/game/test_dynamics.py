"""The compiled step and its adjoint, against a dense model and the paper's own rule."""

import shutil

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, input_matrix, networks, random_network
from hypothesis import given
from hypothesis import strategies as st
from processes import run_python

import dmac_gym
from dmac_gym import FEATURES, Network
from dmac_gym.attack.rollouts import cost_gradient, roll_out
from dmac_gym.classic.mlp import Mlp
from dmac_gym.classic.policy import Weights
from dmac_gym.game.dynamics.draws import Draws
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import unchecked
from dmac_gym.policies.players import Player

STEPS = 8


def random_run(net, seed):
    rng = np.random.default_rng(seed)
    w = rng.normal(size=(STEPS, net.n_nodes))
    env = gym.make(CONTROL, network=net, disturbance=w, horizon=STEPS)
    observation, _ = env.reset(seed=seed)
    return env, observation, rng.normal(size=(STEPS, net.n_edges)), w


@given(networks, st.integers(0, 1000))
def test_step_equals_the_dense_model(net, seed):
    env, _, flows, pushes = random_run(net, seed)
    B, a, x = input_matrix(net), env.unwrapped.a, env.unwrapped.x
    xx = xy = 0
    for u, w in zip(flows, pushes, strict=True):
        observation, reward, _, _, info = env.step(u)
        following = a * x + B @ u + w
        xx, xy = xx + x * x, xy + x * (following - B @ u)
        assert env.unwrapped.x == pytest.approx(following, abs=1e-12)
        assert info == pytest.approx({"cost": x @ x + u @ u, "energy": w @ w}, rel=1e-12)
        assert reward == -(info["cost"] - env.unwrapped.gamma**2 * info["energy"])
        shares = x * x + (B != 0) @ u**2 / 2 - env.unwrapped.gamma**2 * w * w
        assert env.unwrapped.node_costs() == pytest.approx(shares, abs=1e-9)
        expected = {
            "level": following,
            "previous_level": x,
            "inflow": B @ u,
            "fit": np.clip(xy / xx, 0, 1),
            "evidence": np.log1p(xx),
            "lowest": net.candidates.min(axis=1),
            "highest": net.candidates.max(axis=1),
            "degree": (B != 0).sum(axis=1),
            "b": np.full(net.n_nodes, net.b),
        }
        for name, column in expected.items():
            assert observation[:, FEATURES.index(name)] == pytest.approx(column, rel=1e-6, abs=1e-9), name
        x = following


@pytest.mark.slow
@given(networks, st.integers(0, 1000))
def test_estimator_equals_the_z_matrix_rule(net, seed):
    env, observation, flows, _ = random_run(net, seed)
    signs = np.sign(input_matrix(net))
    Z = [np.zeros((2 + degree, 2 + degree)) for degree in net.degree]
    for u in flows:
        for node, (row, moments) in enumerate(zip(net.candidates, Z, strict=True)):
            models = np.column_stack([np.ones(len(row)), row, np.full((len(row), net.degree[node]), net.b)])
            residuals = [model @ moments @ model for model in models]
            assert observation[node, FEATURES.index("estimate")] == np.float32(row[np.argmin(residuals)])
        x = env.unwrapped.x
        observation = env.step(u)[0]
        for node, sign in enumerate(signs):
            data = np.r_[-env.unwrapped.x[node], x[node], (sign * u)[sign != 0]]
            Z[node] += np.outer(data, data)


def test_a_tie_goes_to_the_first_candidate():
    env = gym.make(
        CONTROL, network=Network([[0, 1]], [[0.25, 0.75], [0.75, 0.25]]), disturbance=np.full((100, 2), 0.25)
    )
    env.reset(options={"a": [0.25, 0.25], "x0": [1, 1]})
    observation = env.step([0])[0]
    assert observation[:, FEATURES.index("fit")].tolist() == [0.5, 0.5]
    assert observation[:, FEATURES.index("estimate")].tolist() == [0.25, 0.75]


def whole_policy(net):
    rng = np.random.default_rng(0)
    sizes = [(net.n_nodes * 10, 8), (8, net.n_edges)]
    layers = [rng.normal(0, 0.1, size).astype(np.float32) for size in sizes]
    layers[0][FEATURES.index("estimate") :: 10] = 0  # it jumps
    mlp = Mlp(layers, [np.zeros(size[1], np.float32) for size in sizes], ["tanh", "clip"])
    return Weights("controller", "whole", mlp, normalisation=np.array([[0.1], [2.0]]) * np.ones(sizes[0][0]))


@pytest.mark.parametrize("controller", ["zero", "hinf", "robust", "lqr", "learned", "learned-noise", "whole"])
@pytest.mark.parametrize("flaws", [{}, {"delay": 2, "flow_limit": 0.5}], ids=["flawless", "flawed"])
def test_the_adjoint_equals_finite_differences(controller, flaws):
    net, rng = random_network(1), np.random.default_rng(0)
    source = whole_policy(net) if controller == "whole" else controller
    player = Player(Game(net, 3, Rules(gamma=0, **flaws)), "controller", source)
    a = np.tile(net.highest, (3, 1))
    w = rng.normal(1, 1, size=(12, 3, net.n_nodes))
    gradient = cost_gradient(roll_out(player, unchecked(a, w), traced=True))
    for direction in rng.normal(size=(3, *w.shape)) * 3e-4:
        slope = (
            roll_out(player, unchecked(a, w + direction)).cost
            - roll_out(player, unchecked(a, w - direction)).cost
        ) / 2
        assert (gradient * direction).sum(axis=(0, 2)) == pytest.approx(slope, abs=2e-3 * np.abs(slope).max())


THREADED = f"""
import hashlib, multiprocessing, gymnasium as gym, numpy as np, dmac_gym

def digest():
    env = gym.make_vec("{CONTROL}", num_envs=7, network="tree:30000", gamma=0, horizon=3)
    env.reset(seed=0)
    steps = [env.step(np.full(env.action_space.shape, 0.1)) for _ in range(6)]
    return hashlib.sha256(b"".join(step[0].tobytes() + step[1].tobytes() for step in steps)).hexdigest()

print(digest())
if "fork" in multiprocessing.get_all_start_methods():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply(digest))
"""


@pytest.mark.slow
def test_results_do_not_depend_on_threads_and_survive_a_fork():
    digests = [digest for count in "13" for digest in run_python(THREADED, NUMBA_NUM_THREADS=count)]
    assert len(digests) >= 2
    assert len(set(digests)) == 1


@pytest.mark.slow
def test_the_step_works_where_no_cache_can_be_written(tmp_path):
    # Files stand where the cache folders would go, which stops even a user who may write anywhere.
    package = shutil.copytree(
        dmac_gym.__path__[0], tmp_path / "dmac_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = package / "game" / "dynamics" / "__pycache__"
    blocked.touch()
    code = f"""
import gymnasium as gym, dmac_gym
env = gym.make("{CONTROL}", network="path:2", disturbance="none")
env.reset(options={{"x0": [3, 4]}})
print(dmac_gym.__file__, env.step([0])[4]["cost"])
"""
    nowhere = str(blocked / "cache")
    where, cost = run_python(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere)
    assert where.startswith(str(tmp_path))
    assert float(cost) == 25


def test_evidence_equals_numpys_log1p_at_every_scale():
    env = gym.make(CONTROL, network="path:2000", disturbance="none", gamma=0)
    x0 = np.logspace(-18, 30, 2000)
    env.reset(seed=0, options={"x0": x0})
    evidence = env.step(np.zeros(1999))[0][:, FEATURES.index("evidence")]
    np.testing.assert_allclose(evidence, np.log1p(x0**2), rtol=1e-7)


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("uniform", [False, True])
def test_draws_are_numpys_own_bit_for_bit(steps, uniform):
    ours, theirs = ([np.random.default_rng(seed) for seed in range(69)] for _ in range(2))
    drawn = Draws(ours, 100, steps, 0.5, uniform).at(0, np.arange(69) % 3 != 1)
    for k in np.flatnonzero(np.arange(69) % 3 != 1):
        wanted = (theirs[k].random if uniform else theirs[k].standard_normal)((steps, 100))[0]
        assert np.array_equal(drawn[k], 0.5 * wanted)
    assert [rng.random() for rng in ours] == [rng.random() for rng in theirs]
