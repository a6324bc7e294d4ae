"""The recipes in training/ run, with few steps."""

import numpy as np
import pytest

from dmac_gym import benchmark, benchmark_adversary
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
