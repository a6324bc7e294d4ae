"""The scripts in baselines/classic/ run, at small sizes."""

import csv
import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import pytest
from PIL import Image

from dmac_gym import analysis, compare, load_network
from dmac_gym.policies.names import shipped_file

pytestmark = pytest.mark.slow

PUBLISHED = Path(__file__).parents[2] / "baselines" / "results" / "classic"


def records(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def short_attacks(monkeypatch):
    monkeypatch.setattr(analysis, "attack", partial(analysis.attack, iterations=6))


def test_no_attacked_gain_is_above_its_proof(script, tables, tmp_path):
    script("baselines/classic/worst_cases.py", HORIZON=30, LONGEST=60)
    named = {name: name for name in ("minimax", "zero", "hindsight")}
    script("baselines/classic/costs_and_gains.py", NETWORKS={"path": "path:200"}, CONTROLLERS=named).main(
        tmp_path
    )
    _, minimax, zero, hindsight = tables["results", "costs and gains"]
    assert minimax[1:8] == ["1.00"] * 7
    assert all(float(least) < float(idle) for least, idle in zip(hindsight[1:5], zero[1:5], strict=True))
    gains, net = records(tmp_path / "gains.csv"), load_network("path:200")
    assert [0.5 < float(each["attacked"]) <= float(each["proved"]) for each in gains] == [True] * 2
    exact = (
        1 / (1 - net.highest.max()) / analysis.lower_bound(net)
    )  # With no flows, the slowest node decides.
    assert 0.7 * exact < float(gains[1]["attacked"]) <= exact
    for name in ("costs.csv", "gains.csv"):
        assert records(tmp_path / name)[0].keys() >= records(PUBLISHED / name)[0].keys()
    assert Image.open(tmp_path / "costs-and-gains.png").width > 600


def test_the_recipes_are_run_once_and_scored_by_seed(script, tables, short_attacks, tmp_path):
    ran = []

    def run(command, check):
        """Stands in for a training, and leaves the shipped policy as its result."""
        _, recipe, _, seed, _, out = command
        ran.append((recipe.exists(), seed))
        shutil.copy(shipped_file(recipe.stem.replace("_", "-")), out)

    seeds = script(
        "baselines/classic/recipes_by_seed.py",
        subprocess=SimpleNamespace(run=run),
        SEEDS=[0],
        DRAWS=1,
        SMALL=["path:2"],
        LARGE={"small": "path:9"},
        FOR_ADVERSARIES=["tree:7"],
    )
    seeds.AGAINST_HINF = replace(seeds.AGAINST_HINF, steps=1)
    seeds.main(tmp_path)
    seeds.trained("learned", tmp_path)
    assert ran == [(True, "0")] * 3
    rows = compare("path:9", ["minimax", "learned"], ["noise", "step", "sine"], episodes=4).rows
    costs = [f"{row.relative_cost:.3f}" for row in rows if row.controller == "learned"]
    assert tables["results", "costs by seed"][2] == ["learned", "small", *costs]
    assert [0.9 < float(row[2]) < 1.3 for row in tables["results", "worst cases by seed"][1:]] == [True] * 2
    _, barely_trained, shipped = tables["results", "adversaries by seed"]
    assert float(barely_trained[3]) < float(shipped[3]) <= 1


def test_trained_adversaries_stay_below_the_attack(script, tables, published, short_attacks, tmp_path):
    script("baselines/classic/recipes_by_seed.py", DRAWS=1)
    adversaries = script(
        "baselines/classic/trained_adversaries.py", SEEDS=[0], CONTROLLERS=["minimax"], ITERATIONS=3
    )
    adversaries.OPTIONS = replace(adversaries.OPTIONS, steps=1)
    adversaries.main(tmp_path)
    last, kept, _, full_power = (
        float(row[1]) for row in tables["results", "adversaries against learned"][1:]
    )
    assert 0 < max(last, kept) < full_power <= 1
    _, (_, shipped, barely_trained, attack) = tables["results", "cross-play"]
    assert shipped == published("docs/results.md", "cross-play")["minimax"][0]
    assert float(barely_trained) < float(shipped) < float(attack) <= 1


def test_the_v0_runs_are_kept_and_each_last_policy_is_reported(script, tables, monkeypatch, tmp_path):
    from stable_baselines3 import PPO

    run = script("baselines/classic/v0_runs.py").Run("Noise", "PPO", 2048, 0)
    learners = script("baselines/classic/v0_learners.py", planned=lambda *_: [run])
    for slow in ("baselines_table", "flaws_table", "draw_curves"):
        monkeypatch.setattr(learners, slow, lambda *_: "")
    learners.main(tmp_path)
    (kept,) = tmp_path.glob("*.json")
    first, last = json.loads(kept.read_text())["curve"]
    assert (first["steps"], last["steps"]) == (0, 2048)
    model = PPO("MlpPolicy", gym.make("dmac_gym/Noise-v0"), seed=0).learn(2048)
    plain = compare("tree:7", ["minimax", model], "noise").rows[1].relative_cost
    assert last["scores"] == pytest.approx([plain], rel=1e-4)
    reported = tables.pop(("tasks-v0", "learners"))
    assert reported[1][3] == f"{last['scores'][0]:.3f}"
    monkeypatch.setattr(learners, "train", None)
    learners.main(tmp_path)
    assert tables["tasks-v0", "learners"] == reported


def test_the_v0_baselines_and_flaws_are_as_published(script, tables, published, short_attacks, tmp_path):
    runs = script("baselines/classic/v0_runs.py", DRAWS=1)
    planned = [runs.Run("Noise", "SAC", 20, 0), runs.Run("Attack", "SAC", 20, 0)]
    runs.POINTS = 1
    script("baselines/classic/v0_report.py", FLAWS=[{"delay": 3}])
    script("baselines/classic/v0_learners.py", planned=lambda *_: planned).main(tmp_path)
    for name, count in (("baselines", 7), ("flaws", 3)):
        now = {first: rest for first, *rest in tables["tasks-v0", name]}
        assert len(now) == count and now.items() <= published("docs/tasks-v0.md", name).items()
    assert Image.open(tmp_path / "v0-learners.png").width > 600
