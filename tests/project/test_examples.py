"""The examples run as they are, with few steps and short attacks."""

import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest

from dmac_gym import analysis
from dmac_gym.attack import score_search
from dmac_gym.evaluation.benchmark import suite

ROOT = Path(__file__).parents[2]
PRINTS = {
    "agent_per_edge": "grid:10x10",
    "graph_network": "Downhill",
    "own_controller": "shielded: the attack finds",
    "train_an_adversary": "trained: a gain of",
    "train_both_sides": "worst score",
    "train_on_a_task": "PPO scores",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, monkeypatch, capsys):
    monkeypatch.setattr(analysis, "attack", partial(analysis.attack, horizon=6))
    monkeypatch.setattr(suite, "ATTACK_STEPS", 6)
    monkeypatch.setattr(score_search, "ITERATIONS", dict.fromkeys(score_search.ITERATIONS, 3))
    monkeypatch.setattr(sys, "argv", [script.name, "2"])
    runpy.run_path(str(script), run_name="__main__")
    assert PRINTS[script.stem] in capsys.readouterr().out


@pytest.mark.slow
def test_both_sides_take_turns_against_the_others_past_models(script):
    example, env = script("examples/train_both_sides.py", TURN=2048), gym.make("dmac_gym/Mixed-v1")
    controller = example.against_adversaries(env, 0, steps=3 * 2048)
    first, second, *ordinary = env.unwrapped.disturbance
    assert (controller.num_timesteps, first.num_timesteps, second.num_timesteps) == (3 * 2048, 2048, 2 * 2048)
    assert ordinary == 2 * example.ORDINARY
