"""The examples run as they are, with few steps and short attacks."""

import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest

from dmac_gym import FEATURES, analysis, load_policy
from dmac_gym.attack import score_search
from dmac_gym.evaluation.benchmark import suite

ROOT = Path(__file__).parents[2]
PRINTS = {
    "agent_per_edge": "grid:10x10",
    "graph_network": "Downhill",
    "own_controller": "guarded: it scores",
    "square_root_tanks": "mpc-guarded costs",
    "train_an_adversary": "best square wave",
    "train_both_sides": "worst score",
    "train_on_a_task": "PPO scores",
}
# That one's processes must be able to import it, so it has a test of its own.
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "process_per_tank")


@pytest.mark.slow
def test_a_process_for_each_tank_gives_the_environments_flows(script):
    env = gym.make("dmac_gym/BufferNetwork-v0", network="ring:3", disturbance="flip", horizon=40)
    observations, flows = zip(*script("examples/process_per_tank.py").play(env), strict=True)
    central, seen = load_policy("minimax", env), env.reset(seed=0)[0]
    for theirs in flows:
        ours = central.predict(seen)[0]
        assert theirs == pytest.approx(ours, rel=1e-4, abs=1e-6)
        seen = env.step(ours)[0]
    estimates = {tuple(each[:, FEATURES.index("estimate")]) for each in observations}
    assert len(flows) == 40 and len(estimates) > 1


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs(script, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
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
