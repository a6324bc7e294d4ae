"""The examples run as they are, with few steps and short attacks."""

import runpy
import sys
from functools import partial
from pathlib import Path

import pytest

from dmac_gym import analysis

ROOT = Path(__file__).parents[2]
PRINTS = {
    "agent_per_edge": "grid:10x10",
    "graph_network": "Downhill",
    "own_controller": "shielded: the attack finds",
    "train_an_adversary": "trained: a gain of",
    "train_on_a_task": "PPO scores",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, monkeypatch, capsys):
    monkeypatch.setattr(analysis, "attack", partial(analysis.attack, horizon=6))
    monkeypatch.setattr(sys, "argv", [script.name, "2"])
    runpy.run_path(str(script), run_name="__main__")
    assert PRINTS[script.stem] in capsys.readouterr().out
