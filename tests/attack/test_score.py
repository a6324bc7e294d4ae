"""The attack on the score, its bounds, and the gradients that both objectives use."""

import json
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from dense import Linear, hinf_law, random_network
from linear_loops import lqr_law
from ratios import BOX, highest_ratio, ratio

from dmac_gym import analysis, load_network, load_policy
from dmac_gym.attack.baits import GENES, LENGTH, play_baits
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.worst_case import make_target
from dmac_gym.game.rules import Rules

SLOW = load_network("tree:7", candidates="slow")


def exact(net, K, steps):
    return max(highest_ratio(net, np.array(a), K, steps) for a in product(*net.candidates))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("law", ["zero", "robust", "robust-lqr", "black box"])
def test_it_finds_the_exact_eigenvalue_of_a_linear_law(law, seed):
    net = random_network(seed, nodes=3 + seed % 2)
    K = {"zero": 0, "robust": 1, "black box": 0.5}.get(law, 0) * hinf_law(net, net.highest)
    K = lqr_law(net, net.highest) if law == "robust-lqr" else K
    found = analysis.attack(
        net, Linear(K) if law == "black box" else law, objective="score", horizon=12, iterations=180
    )
    assert 0.99 < (1 / found.score - 1) / (exact(net, K, 12) - 1) < 1.001
    assert found.method == ("black box" if law == "black box" else "gradient")


@pytest.mark.parametrize(("controller", "flaws"), [("damped", {}), ("mpc", {"delay": 2, "flow_limit": 0.3})])
def test_the_worst_episode_replays_in_the_adversarys_task(controller, flaws):
    found = analysis.attack(
        "tree:7", controller, task="Mixed-v1", objective="score", horizon=15, iterations=9, **flaws
    )
    env = gym.make("dmac_gym/Attack-v1", controller=controller, horizon=15, **flaws)
    env.reset(options={"a": found.a})
    steps = [env.step(w / BOX) for w in found.w]
    cost = sum(step[4]["cost"] for step in steps)
    assert 1 + sum(step[1] for step in steps) == pytest.approx(1 / found.score, rel=1e-5)
    assert ratio(SLOW, cost, found.a, found.w, *flaws.values()) == pytest.approx(1 / found.score, rel=1e-5)
    assert found.gain == pytest.approx((cost / found.energy) ** 0.5)
    assert np.abs(found.w).max() <= BOX and found.score < 0.9


@pytest.mark.slow
def test_it_finds_the_weakness_of_a_controller_that_trusts_only_an_exactly_constant_push():
    K = lqr_law(SLOW, SLOW.highest)

    class Trusting:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            level, previous, inflow = np.moveaxis(observation[..., :3], -1, 0)
            push = level - SLOW.highest * previous - inflow
            is_constant = state is not None and np.abs(push - state).max(-1, keepdims=True) < 1e-5
            return (level + 30 * push * is_constant) @ K.T, push

    found = analysis.attack(SLOW, Trusting(), objective="score", a=SLOW.highest, horizon=20, iterations=30)
    assert 1 / found.score > 10 * highest_ratio(SLOW, SLOW.highest, K, 20)


def test_a_disguised_bait_gives_the_levels_of_a_constant_push_under_the_other_leaks():
    genes = np.zeros((2, GENES, 7))
    genes[:, 1:3], genes[:, -5:-3], genes[:, LENGTH] = 0.9, 0.5, 1  # slow as shown, and pushed throughout
    genes[0, 0], genes[1, 6] = 1, 1  # the first is truly slow, and the second only seems so
    costs, baits = play_baits(make_target(SLOW, "damped", Rules(gamma=0, horizon=6), None), genes)
    a, w = baits.a, baits.w
    assert np.array_equal(a, [SLOW.highest, SLOW.lowest]) and np.ptp(w[:, 0], axis=0).max() == 0
    assert costs[1] == pytest.approx(costs[0]) and np.abs(w[-1, 1]).min() > 1.5 * np.abs(w[-1, 0]).max()


@pytest.mark.parametrize("flaws", [{}, {"delay": 2}, {"flow_limit": 0.05}], ids=" ".join)
def test_the_optimums_gradient_is_that_of_finite_differences(flaws):
    space = Innovations(SLOW, Rules(horizon=12, **flaws), np.stack([SLOW.highest, SLOW.lowest]))
    v, direction = np.random.default_rng(0).normal(size=(2, 12, 2, 7))
    optimum, gradient = space.optimum(w := space.unclipped(v))
    higher, lower = (space.optimum(space.unclipped(v + step * direction))[0] for step in (0.01, -0.01))
    assert np.sum(space.by_innovations(gradient) * direction, (0, 2)) == pytest.approx(
        (higher - lower) / 0.02, 2e-3
    )
    assert space.of(w) == pytest.approx(v)
    assert "flow_limit" in flaws or optimum == pytest.approx(np.sum(v[:-1] ** 2, (0, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_are_robust_lqrs_exact_ratio_and_one_below_that_of_known_leaks(seed):
    net = random_network(seed, nodes=4)
    low, high = analysis.score_bounds(net, horizon=20)
    K = lqr_law(net, net.highest)
    assert 1 / low == pytest.approx(exact(net, K, 20), rel=3e-5) and 1 / low >= exact(net, K, 20)
    assert 1 < 1 / high <= highest_ratio(net, net.highest, K, 20)
    seen = np.random.default_rng(0).normal(size=(4, 10))
    assert load_policy("robust-lqr", net).predict(seen)[0] == pytest.approx(K @ seen[:, 0], abs=1e-6)


def test_the_command(command, tmp_path):
    line = "attack path:3 --controller zero --task Mixed-v1 --objective score --horizon 9 --out a.json"
    status, out, _ = command(*line.split(), "--iterations", 6)
    found = json.loads((tmp_path / "a.json").read_text())
    assert (status, found["objective"]) == (0, "score")
    assert f"worst score {found['score']:.4g}" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"objective": "cost"}, "unknown objective"), ({"objective": "score", "energy": 1}, "leave out energy")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        analysis.attack("path:2", "zero", **arguments)
