"""The examples and the tasks' experiment run as they are, with few steps."""

import json
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from dmac_gym import benchmark, compare

ROOT = Path(__file__).parents[2]
PRINTS = {
    "agent_per_edge": "grid:10x10",
    "graph_network": "Downhill",
    "own_controller": "shielded: the attack finds",
    "train_an_adversary": "trained: a gain of",
    "train_on_a_task": "PPO scores",
}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name, "2"])
    runpy.run_path(str(script), run_name="__main__")
    assert PRINTS[script.stem] in capsys.readouterr().out


def test_the_experiment_keeps_its_runs_and_reports_each_last_policy(monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(ROOT / "baselines")
    import task_runs
    import tasks
    from stable_baselines3 import PPO

    monkeypatch.setattr(tasks, "planned", lambda *_: [task_runs.Run("Noise", "PPO", 2048, 0)])
    for slow in ("baselines_table", "flaws_table", "draw_curves"):
        monkeypatch.setattr(tasks, slow, lambda *_: "")
    tasks.main(tmp_path)
    (kept,) = tmp_path.glob("*.json")
    first, last = json.loads(kept.read_text())["curve"]
    assert (first["steps"], last["steps"]) == (0, 2048)
    model = PPO("MlpPolicy", gym.make("dmac_gym/Noise-v0"), seed=0).learn(2048)
    plain = compare("tree:7", ["minimax", model], "noise").rows[1].relative_cost
    assert last["scores"] == pytest.approx([plain], rel=1e-4)
    printed = capsys.readouterr().out
    assert f"**{last['scores'][0]:.3f}**" in printed
    monkeypatch.setattr(tasks, "train", None)
    tasks.main(tmp_path)
    assert capsys.readouterr().out == printed


def test_the_model_free_recipe_beats_doing_nothing_within_a_few_generations(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "training")
    import evolution

    result = benchmark(train=lambda env, seed: evolution.learn(env, seed, generations=6), tasks="Mixed-v1")
    assert result.score > result["zero"].score + 0.1
