"""The recipes in training/ run, with few steps."""

import gymnasium as gym
import numpy as np
import pytest

from dmac_gym import analysis, benchmark, benchmark_adversary, replay
from dmac_gym.policies.names import shipped_file
from dmac_gym.policies.policy_file import read_weights

pytestmark = pytest.mark.slow


def test_the_model_free_recipe_beats_doing_nothing_within_a_few_generations(script):
    learn = script("training/evolution.py").learn
    result = benchmark(train=lambda env, seed: learn(env, seed, generations=6), tasks="Mixed-v1")
    assert result.score > result["zero"].score + 0.1
    assert [(at["steps"], at["score"]) for at in result.curve] == [(6 * 192 * 100, result.score)]


def test_the_edges_recipe_beats_doing_nothing_and_its_saved_model_plays_the_same(script, tmp_path):
    learn = script("training/edge_ppo.py").learn
    result = benchmark(train=lambda env, seed: learn(env, seed, 25_000), tasks="Mixed-v1", out=tmp_path)
    assert result.score > result["zero"].score + 0.1
    assert [at["steps"] for at in result.curve] == [32, 25_600] and result.curve[-1]["score"] == result.score
    assert benchmark(next(tmp_path.rglob("*.zip")), tasks="Mixed-v1").score == pytest.approx(result.score)


def test_the_robust_recipe_replays_what_its_attacks_find_and_is_then_harder_to_attack(script):
    learn = script("training/robust_evolution.py", FIRST_ATTACK=0, BETWEEN_ATTACKS=6, RATE=0.03).learn
    env = gym.make("dmac_gym/Mixed-v1", network="path:2", horizon=40)
    rules = {"task": "Mixed-v1", "horizon": 40, "objective": "score", "effort": 0.2}
    plain, robust = (analysis.attack("path:2", learn(env, 0, 30, replayed), **rules) for replayed in (0, 48))
    assert robust.method == "gradient" and robust.score > plain.score + 0.03


def test_the_edges_robust_recipe_tells_the_pool_each_replays_true_ratio(script, monkeypatch):
    recipe, told = script("training/edge_ppo.py", BETWEEN_ATTACKS=2), []
    monkeypatch.setattr(recipe.ScenarioPool, "update", lambda _, *given: told.append(given))
    # With no exploration and no learning, each replay is the episode that the returned model plays.
    monkeypatch.setattr(recipe.PPO, "train", lambda _: None)
    monkeypatch.setattr(recipe.torch, "randn_like", recipe.torch.zeros_like)
    model = recipe.learn_robust(gym.make("dmac_gym/Mixed-v1", horizon=20), 0, 5 * 20 * 2 * recipe.PAIRS)
    (first, _), (scenarios, returns) = told[0], told[-1]
    assert not any(first) and sum(map(bool, scenarios)) == recipe.REPLAYED
    for scenario, value in zip(filter(None, scenarios), returns, strict=False):
        assert 1 - value == pytest.approx(
            1 / replay("tree:7", model, scenario, task="Mixed-v1").score, rel=1e-4
        )


def test_the_adversarys_recipe_beats_a_constant_push_within_a_few_generations(script):
    learn = script("training/evolution_adversary.py").learn
    result = benchmark_adversary(train=lambda env, seed: learn(env, seed, 10), controllers="minimax")
    assert result.score > result["step"].score + 0.1
    assert [(at["steps"], at["score"]) for at in result.curve] == [(14 * 96 * 100, result.score)]


@pytest.mark.parametrize(
    ("recipe", "side"),
    [
        ("learned_graph", "controller"),
        ("learned_robust", "controller"),
        ("classic/learned", "controller"),
        ("classic/learned_noise", "controller"),
        ("classic/learned_adversary", "adversary"),
    ],
)
def test_a_recipe_makes_a_policy_of_the_shipped_ones_form(recipe, side, script, tmp_path):
    script(f"training/{recipe}.py").main(seed=4, steps=2, out=tmp_path / "policy.npz")
    weights = read_weights(tmp_path / "policy.npz")
    assert (weights.side, weights.record["seed"]) == (side, 4)
    name = recipe.removeprefix("classic/").replace("_", "-")
    with np.load(tmp_path / "policy.npz") as made, np.load(shipped_file(name)) as shipped:
        assert made.keys() == shipped.keys()
        assert all(made[key].shape == shipped[key].shape for key in made if key != "header")
