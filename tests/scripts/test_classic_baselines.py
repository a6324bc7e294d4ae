"""The scripts in baselines/classic/ run, at small sizes."""

import csv
import json
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest
from PIL import Image

from dmac_gym import analysis, compare, load_network

pytestmark = pytest.mark.slow

PUBLISHED = Path(__file__).parents[2] / "baselines" / "results" / "classic"


def records(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def short_attacks(monkeypatch):
    monkeypatch.setattr(analysis, "attack", partial(analysis.attack, iterations=6))


def test_no_attacked_gain_is_above_its_proof(script, tmp_path):
    script("baselines/classic/worst_cases.py", HORIZON=30, LONGEST=60)
    named = {name: name for name in ("minimax", "zero", "hindsight")}
    script("baselines/classic/costs_and_gains.py", NETWORKS={"path": "path:200"}, CONTROLLERS=named).main(
        tmp_path
    )
    costs = records(tmp_path / "costs.csv")
    minimax, zero, hindsight = (
        [each["relative_cost"] for each in costs if each["controller"] == name] for name in named
    )
    assert minimax == ["1.0"] * 7
    assert all(float(least) < float(idle) for least, idle in zip(hindsight[:4], zero[:4], strict=True))
    gains, net = records(tmp_path / "gains.csv"), load_network("path:200")
    assert [0.5 < float(each["attacked"]) <= float(each["proved"]) for each in gains] == [True] * 2
    exact = (
        1 / (1 - net.highest.max()) / analysis.lower_bound(net)
    )  # With no flows, the slowest node decides.
    assert 0.7 * exact < float(gains[1]["attacked"]) <= exact
    for name in ("costs.csv", "gains.csv"):
        assert records(tmp_path / name)[0].keys() >= records(PUBLISHED / name)[0].keys()
    assert Image.open(tmp_path / "costs-and-gains.png").width > 600


def test_the_v0_runs_are_kept_and_each_last_policy_is_drawn(script, monkeypatch, tmp_path):
    from stable_baselines3 import PPO

    run = script("baselines/classic/v0_runs.py").Run("Noise", "PPO", 2048, 0)
    drawn = []
    learners = script(
        "baselines/classic/v0_learners.py",
        planned=lambda *_: [run],
        draw_curves=lambda runs, _: drawn.append(runs),
    )
    learners.main(tmp_path)
    (kept,) = tmp_path.glob("*.json")
    first, last = json.loads(kept.read_text())["curve"]
    assert (first["steps"], last["steps"]) == (0, 2048)
    model = PPO("MlpPolicy", gym.make("dmac_gym/Noise-v0"), seed=0).learn(2048)
    plain = compare("tree:7", ["minimax", model], "noise").rows[1].relative_cost
    assert last["scores"] == pytest.approx([plain], rel=1e-4)
    monkeypatch.setattr(learners, "train", None)
    learners.main(tmp_path)
    assert [each["curve"] for (each,) in drawn] == [[first, last]] * 2


def test_the_v0_curves_of_both_sides_are_drawn(script, short_attacks, tmp_path):
    runs = script("baselines/classic/v0_runs.py", DRAWS=1)
    planned = [runs.Run("Noise", "SAC", 20, 0), runs.Run("Attack", "SAC", 20, 0)]
    runs.POINTS = 1
    script("baselines/classic/v0_learners.py", planned=lambda *_: planned).main(tmp_path)
    assert Image.open(tmp_path / "v0-learners.png").width > 600
