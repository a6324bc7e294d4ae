"""The scripts of the adversaries' benchmark run, at small sizes."""

import json
import shutil

import numpy as np
import pytest

from dmac_gym.evaluation.benchmark.records import FILE, read_records
from dmac_gym.evaluation.benchmark.rivals import FOLDER

pytestmark = pytest.mark.slow


def test_a_search_finds_a_record_from_nothing_and_never_lowers_one(script, tmp_path):
    search, shipped = script("baselines/records.py").main, read_records()["damped"]
    fresh, kept = tmp_path / "fresh.npz", shutil.copy(FILE, tmp_path / "kept.npz")
    for out in (fresh, kept):
        search(["damped"], iterations=3, draws=1, out=out)
    first, *others = read_records(fresh)["damped"].harm
    assert 1 < first < shipped.harm[0] and not any(others)
    assert np.all(read_records(kept)["damped"].harm >= shipped.harm)


def test_a_search_takes_up_an_episode_that_beat_a_record(script, tmp_path):
    shipped, beaten = read_records()["damped"], tmp_path / "beaten-records.json"
    beaten.write_text(
        json.dumps(
            {"episodes": [{"a": shipped.scenario.a[0].tolist(), "w": shipped.scenario.w[:, 0].tolist()}]}
        )
    )
    out = tmp_path / "records.npz"
    script("baselines/records.py").main(["damped"], iterations=3, draws=1, beaten=beaten, out=out)
    assert read_records(out)["damped"].harm[0] >= 0.999 * shipped.harm[0]


def test_the_references_come_out_as_they_are_shipped(script, tmp_path):
    script("baselines/references.py", CONTROLLERS=["damped"]).main(tmp_path / "references.json")
    made, shipped = (
        json.loads((each / "references.json").read_text())["figures"] for each in (tmp_path, FOLDER)
    )
    assert [*made] == [*shipped]
    for name, figures in made.items():
        assert figures["damped"]["cost"] == pytest.approx(shipped[name]["damped"]["cost"], rel=1e-2)


def test_the_adversaries_table_has_the_published_references(script, tables, published, tmp_path):
    def idle(env, seed):
        env.unwrapped.report("none", 0)
        return "none"

    learners = script("baselines/adversary_learners.py", LEARNERS={"idle": idle})
    learners.main(1, out=tmp_path)
    made, shipped = ((each / "evolution_adversary.csv").read_text() for each in (tmp_path, learners.CURVES))
    assert made.splitlines()[:2] == [shipped.splitlines()[0], "zero,0,0,0.0"]
    now = {first: rest for first, *rest in tables["results", "adversaries"]}
    assert now.pop("idle") == ["0.000", *["1.00"] * 6]
    assert now.items() <= published("docs/results.md", "adversaries").items()
