"""Files as earlier releases wrote them. Never rewrite one: add a file for each new format."""

import csv
import json
import shutil
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY

from dmac_gym import Network, benchmark, benchmark_adversary, compare, load_network, load_policy
from dmac_gym.analysis import hindsight_cost
from dmac_gym.game.rules import flaws_in

STORED = Path(__file__).parents[1] / "stored"


def test_a_network_opens_whole():
    assert load_network(STORED / "network-1.json") == Network(
        [[0, 1], [0, 2]],
        [[0.4, 0.6], [0.3, 0.7], [0.5]],
        labels=["Lund", "007", "Höör east"],
        positions=[[0, 0], [1, 0], [0, 1]],
    )


def test_policies_still_give_the_results_that_were_stored_with_them():
    stored = json.loads((STORED / "results-1.json").read_text())
    controllers = {"shared": STORED / "run-1", "whole": STORED / "whole-policy-1.npz"}
    disturbances = {"step": "step", "adversary": STORED / "run-1"}
    result = compare("path:3", controllers, disturbances, episodes=2, horizon=10).to_dict()
    assert stored.keys() <= result.keys()
    for then, now in zip(stored["rows"], result["rows"], strict=True):
        assert then.keys() <= now.keys()
        assert now["mean_cost"] == pytest.approx(then["mean_cost"], rel=1e-4)


@pytest.mark.slow
def test_a_finished_cell_is_reused_but_only_for_the_flawless_plant(tmp_path):
    arguments = {"episodes": 2, "horizon": 5, "out": shutil.copytree(STORED / "cells-1", tmp_path / "out")}
    flawed = compare("path:2", "minimax", "step", delay=2, **arguments).rows[0]
    with pytest.warns(UserWarning, match="reusing 1 of 1"):
        stored = compare("path:2", "minimax", "step", **arguments).rows[0]
    assert stored == compare("path:2", "minimax", "step", episodes=2, horizon=5).rows[0] != flawed


def test_cells_of_a_task_are_reused(tmp_path):
    arguments = {"task": "Limit", "episodes": 2, "horizon": 5}
    out = shutil.copytree(STORED / "cells-1-flawed", tmp_path / "out")
    with pytest.warns(UserWarning, match="reusing 2 of 2"):
        stored = compare("path:2", ["minimax", "hindsight"], "step", out=out, **arguments).rows
    fresh = compare("path:2", ["minimax", "hindsight"], "step", **arguments).rows
    assert [row.mean_cost for row in stored] == pytest.approx([row.mean_cost for row in fresh])


@pytest.mark.filterwarnings("ignore:the model is played in the units of Delay")
@pytest.mark.parametrize(("name", "cost"), [("task", 0.33755543), ("rescaled", 2.4736546)])
def test_a_stamped_model_is_scored_as_when_it_was_saved(name, cost):
    model = STORED / "models-1" / f"{name}.zip"
    row = compare("path:3", model, "step", task="Delay", episodes=2, horizon=20).rows[0]
    assert row.mean_cost == pytest.approx(cost, rel=1e-5)


def test_a_graph_policy_gives_the_result_that_it_gave_when_it_was_stored():
    row = compare("path:4", STORED / "graph-policy-2.npz", "sine", task="Flawed-v1", episodes=2).rows[0]
    assert row.mean_cost == pytest.approx(1.1863871, rel=1e-4)


@pytest.mark.slow
def test_a_run_resumes(tmp_path):
    from dmac_gym.learning import TrainingOptions, train

    folder = shutil.copytree(STORED / "run-1", tmp_path / "run")
    before = json.loads((folder / "history.json").read_text())["history"]
    after = train(TrainingOptions("game", steps=before[-1]["steps"] + 1), folder, resume=True).history
    assert after[:-1] == before
    options = json.loads((folder / "history.json").read_text())["options"]
    assert (flaws_in(options), options["task"], options["delay"]) == ({}, None, 0)
    with pytest.raises(ValueError, match="delay = 0, not 1"):
        train(TrainingOptions("game", delay=1), folder, resume=True)


def test_a_games_folder_gives_the_side_that_the_environment_needs():
    for mode in ("sync", "vector_entry_point"):
        envs = gym.make_vec(ADVERSARY, num_envs=2, network="tree:7", vectorization_mode=mode)
        assert load_policy(STORED / "run-1", envs).predict(envs.reset(seed=0)[0])[0].shape == (2, 7)


def test_a_checkpoint_with_one_changed_bit_is_refused(tmp_path):
    from dmac_gym.learning import TrainingOptions, train

    run = shutil.copytree(STORED / "run-1", tmp_path / "run")
    content = bytearray((run / "checkpoint.pt").read_bytes())
    with zipfile.ZipFile(run / "checkpoint.pt") as archive:
        weights = max(map(archive.read, (name for name in archive.namelist() if "/data/" in name)), key=len)
    content[content.index(weights)] ^= 1
    (run / "checkpoint.pt").write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        train(TrainingOptions("game"), run, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["graph-run-1", "score-run-1"])
def test_a_graph_run_resumes(name, tmp_path):
    from dmac_gym.learning import TrainingOptions, train

    folder = shutil.copytree(STORED / name, tmp_path / "run")
    before = json.loads((folder / "history.json").read_text())["history"]
    options = TrainingOptions("game", view="graph", steps=before[-1]["steps"] + 1)
    *earlier, last = train(options, folder, resume=True).history
    assert earlier == before
    assert last["controller"] == pytest.approx(before[-1]["controller"], abs=2e-3)


@pytest.mark.slow
def test_a_model_that_the_benchmark_saved_has_the_score_that_was_stored_with_it():
    folder = STORED / "benchmark-1-trained"
    (then,) = (row for row in json.loads((folder / "benchmark.json").read_text())["rows"] if row["yours"])
    (model,) = folder.glob("models/*/*.zip")
    assert benchmark(model, tasks="Delay-v1").score == pytest.approx(then["score"], rel=1e-5)


def resumed(name, tmp_path, change=lambda checkpoint: None):
    """A stored run's checkpoint, and the one after a further update."""
    import torch

    from dmac_gym.learning import TrainingOptions, train

    folder = shutil.copytree(STORED / name, tmp_path)
    change(before := torch.load(folder / "checkpoint.pt"))
    torch.save(before, folder / "checkpoint.pt")
    train(
        TrainingOptions("game", view="graph", steps=before["history"][-1]["steps"] + 1), folder, resume=True
    )
    return before, torch.load(folder / "checkpoint.pt")


def numbers_in(value):
    """Those of every tensor, wherever a later format may keep it."""
    if isinstance(value, dict | list | tuple):
        inner = value.values() if isinstance(value, dict) else value
        return np.concatenate([[], *map(numbers_in, inner)])
    return value.detach().numpy().ravel() if hasattr(value, "detach") else []


@pytest.mark.slow
def test_a_resumed_run_keeps_its_attacks_on_the_score(tmp_path):
    before, after = resumed("score-run-1", tmp_path / "run")
    attacks = before["learners"]["controller"]["attacks"]
    assert attacks
    assert np.isin(numbers_in(attacks), numbers_in(after)).all()


@pytest.mark.slow
def test_a_resumed_run_trains_against_its_attacks_on_the_gain(tmp_path):
    """Those climb at each update, so they show only in what the update does."""

    def forget(checkpoint):
        checkpoint["learners"]["controller"]["attacks"].clear()

    first, again = (numbers_in(resumed("gain-run-1", tmp_path / name)[1]) for name in ("first", "again"))
    without = numbers_in(resumed("gain-run-1", tmp_path / "without", forget)[1])
    assert np.array_equal(first, again)
    assert not np.array_equal(first, without)


@pytest.mark.parametrize("objective", ["gain", "score"])
def test_an_attack_replays_from_its_file_and_is_still_written_with_its_keys(objective, command):
    then = json.loads((STORED / f"attack-1-{objective}.json").read_text())
    network, a, w = load_network("path:3", candidates="slow"), then["a"], np.array(then["w"])
    env = gym.make("dmac_gym/BufferNetwork-v0", network=network, disturbance=w, horizon=len(w), initial_std=0)
    policy, seen, cost = load_policy(then["controller"], env), env.reset(options={"a": a})[0], 0
    for _ in w:
        seen, *_, info = env.step(policy.predict(seen)[0])
        cost += info["cost"]
    assert (cost / np.sum(w**2)) ** 0.5 == pytest.approx(then["gain"], rel=1e-5)
    if objective == "score":
        floor = w.size * then["power"] / 10
        assert max(hindsight_cost(network, a, w), floor) / cost == pytest.approx(then["score"], rel=1e-5)
    line = f"attack path:3 --task Mixed-v1 --controller damped --objective {objective} --horizon 20"
    assert command(*line.split(), "--iterations", 2, "--out", "attack.json")[0] == 0
    now = json.loads(Path("attack.json").read_text())
    assert {key: np.shape(now[key]) for key in then} == {key: np.shape(then[key]) for key in then}
    assert now["network"] == then["network"]


def holds(then, now):
    """Whether `now` has all that `then` had, but for rounding. It may have more keys, and more rows."""
    if isinstance(then, dict):
        return all(key in now and holds(value, now[key]) for key, value in then.items())
    if isinstance(then, list):
        left = iter(now)
        return all(any(holds(value, each) for each in left) for value in then)
    return now == (pytest.approx(then, rel=1e-6) if isinstance(then, float) else then)


def record_in(file):
    if file.suffix == ".json":
        return json.loads(file.read_text()) | {"release": None}
    with file.open(newline="") as lines:
        return [{key: parsed(text) for key, text in line.items()} for line in csv.DictReader(lines)]


def parsed(text):
    with suppress(ValueError):
        return json.loads(text)
    return text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "run"),
    [
        ("benchmark-1-curves", partial(benchmark, tasks="Mixed-v1", seeds=2, shift=True)),
        ("adversary-benchmark-1", partial(benchmark_adversary, "sine", controllers="damped")),
    ],
)
def test_stored_trainings_give_their_scores_and_curves_again(name, run, tmp_path):
    def refuse(env, seed):
        raise AssertionError("the stored training was not reused")

    folder = shutil.copytree(STORED / name, tmp_path / "out")
    files = ["benchmark.json", "benchmark.csv", "curves.csv"]
    for file in files:
        (folder / file).unlink()
    with pytest.warns(UserWarning, match="reusing"):
        result = run(train={"mine": refuse}, out=folder, resume=True)
    assert result["mine"].errors == {}
    for file in files:
        assert holds(record_in(STORED / name / file), record_in(folder / file)), file
