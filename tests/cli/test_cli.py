import json
import re
from importlib.metadata import distribution
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from dense import from_rest, gain_of, play
from PIL import Image
from processes import run_python

import dmac_gym
from dmac_gym import Network, analysis, load_network, load_policy

NET3 = distribution("wntr").locate_file("wntr/library/networks/Net3.inp")


@pytest.mark.slow
def test_compare_runs_everything_by_default(command):
    status, out, error = command("compare", "--json")
    assert (status, error) == (0, "")
    record = json.loads(out)
    assert (record["format"], record["network"]["nodes"], record["network"]["b"]) == (1, 31, 0.1)
    costs = {(row["controller"], row["disturbance"]): row["mean_cost"] for row in record["rows"]}
    assert len(costs) == 10 * 4
    under_noise = {name: cost for (name, push), cost in costs.items() if push == "noise"}
    assert sorted(under_noise, key=under_noise.get)[:2] == ["hindsight", "lqr"]
    assert costs["zero", "noise"] < costs["hinf", "noise"] < costs["robust", "noise"]
    assert costs["zero", "step"] > 1.3 * costs["hinf", "step"]


@pytest.mark.slow
def test_compare_on_a_water_network(command):
    status, out, _ = command("compare", NET3, "--episodes", 2, "--out", "water", "--full")
    assert status == 0
    assert "97 nodes, 119 edges" in out
    assert all(word in out for word in ("minimax", "worst", "±", "lower bound", "paper's cubic"))
    assert max(map(len, out.splitlines()[1:])) <= 80
    assert {path.name for path in Path("water").iterdir()} == {
        "cells",
        "cross-play.png",
        "results.csv",
        "results.json",
        "results.png",
    }


def test_cross_play_prints_gains_in_place_of_costs(command):
    flags = ["--controller", "zero", "--disturbance", "learned-adversary", "--episodes", 2, "--delay", 1]
    record = json.loads(command("compare", "path:3", *flags, "--json")[1])
    out = command("compare", "path:3", *flags, "--cross-play")[1]
    ratio = record["rows"][0]["gain"] / record["bounds"]["lower_bound"]
    assert ["zero", f"{ratio:.3f}"] in [line.split() for line in out.splitlines()]
    assert "flawless plant" in out and "Cost per" not in out


def test_power_sets_the_disturbances_strength(command):
    flags = ["--controller", "zero", "--disturbance", "worst", "--episodes", 1, "--power", 0.7, "--json"]
    (row,) = json.loads(command("compare", "path:3", *flags)[1])["rows"]
    assert row["mean_energy"] == pytest.approx(0.7)


def test_network_flags_and_notices(command):
    Path("pipes.csv").write_text("from,to\nA,B\nB,B\n")
    Path("nodes.csv").write_text("A,0.3,0.7\nB,0.5\n")
    flags = ["--candidates", "nodes.csv", "--b", 0.2, "--no-attack", "--no-certify", "--json"]
    status, out, error = command("bounds", "pipes.csv", *flags)
    assert status == 0
    assert json.loads(out)["bounds"]["lower_bound"] == analysis.lower_bound(
        Network([[0, 1]], [[0.7], [0.5]], b=0.2)
    )
    assert error.startswith("note: ")
    assert "self-loop" in error


@pytest.mark.parametrize(
    ("table", "flag", "edges"),
    [
        ("von,nach\na,b\nb,c\n", "--columns von,nach", 2),
        ("1,2,3\n2,3,4\n3,4,5\n4,5,6\n", "--columns 1,2", 4),
        ("1,1,0\n1,0,1\n0,1,1\n", "--matrix incidence", 3),
        ("u,v\n1,2\n2,1\n2,3\n", "--two-way keep", 3),
    ],
)
def test_a_message_names_the_flag_that_settles_a_doubt(command, table, flag, edges):
    Path("pipes.csv").write_text(table)
    run = ["bounds", "pipes.csv", "--no-attack", "--no-certify", "--json"]
    assert flag in command(*run)[2]
    assert json.loads(command(*run, *flag.split())[1])["network"]["edges"] == edges


def test_one_list_of_candidates_serves_every_node(command):
    _, out, error = command("bounds", "--candidates", "0.95,0.999", "--no-attack", "--no-certify", "--json")
    with pytest.warns(UserWarning, match="using b"):
        net = load_network("tree:31", candidates=[0.95, 0.999])
    assert json.loads(out)["bounds"]["lower_bound"] == analysis.lower_bound(net) and "using b" in error
    assert "share KEPT" in " ".join(command("bounds", "-h")[1].split())


@pytest.mark.slow
def test_bounds_shows_the_whole_bracket(command):
    Network([[0, 1]], [[0.03, 0.97]] * 2).save("two.json")
    out = command("bounds", "two.json", "--horizon", 20)[1]
    assert all(text in out for text in ("33.3333", "best attack", "certified", "crude", "13.3393", "BELOW"))
    assert "minimax, certified" in out
    assert max(map(len, out.splitlines())) <= 80
    status, out, error = command("bounds", "tree:2000")
    assert (status, error.count("note: leaving out")) == (0, 2)
    assert "minimax, certified" not in out
    assert "and robust has it." in " ".join(out.split())


def test_a_saved_attack_replays(command):
    status, out, _ = command(
        "attack", "tree:7", "--controller", "robust", "--iterations", 5, "--out", "found.json", "--json"
    )
    found = json.loads(Path("found.json").read_text())
    env = from_rest("tree:7", found["w"])
    assert status == 0
    assert gain_of(play(env, load_policy("robust", env), options={"a": found["a"]})[3]) == pytest.approx(
        json.loads(out)["gain"]
    )


def identified_in_another_run(net):
    rng, B = np.random.default_rng(1), net.input_matrix
    x, residuals, shares = rng.normal(size=net.n_nodes), np.zeros((net.n_nodes, 2)), []
    for _ in range(31):
        chosen = residuals.argmin(axis=1)
        shares.append(chosen.mean())  # the second candidate is the true one
        inflow = B @ (B.T @ (x / (net.candidates[np.arange(net.n_nodes), chosen] - 1)))
        following = net.candidates[:, 1] * x + inflow + rng.normal(0, 0.1**0.5, net.n_nodes)
        residuals += ((following - inflow)[:, None] - net.candidates * x[:, None]) ** 2
        x = following
    return shares


@pytest.mark.slow
def test_reproduce_lands_where_the_paper_did(command):
    status, out, _ = command("reproduce")
    record = json.loads(Path("results/paper.json").read_text())
    assert status == 0
    for figures in record["bounds"].values():
        assert figures["lowest"] <= figures["paper"] <= figures["highest"]
        assert f"{figures['paper']:.4f}" in out
    net = load_network("tree:10000")
    assert record["bounds"]["lower_bound"]["ours"] == analysis.lower_bound(net)
    assert record["identified"] == pytest.approx(identified_in_another_run(net), abs=0.025)
    assert Image.open("results/paper.png").width > 600


@pytest.mark.slow
def test_render_writes_a_gif(command):
    assert (
        command("render", "tree:7", "--controller", "learned", "--disturbance", "flip", "--horizon", 4)[0]
        == 0
    )
    assert Image.open("episode.gif").n_frames == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare gone.inp", "gone.inp"),
        ("compare tree:99999999999", "limit"),
        ("compare star:30 --b 0.1", "limit"),
        ("compare --controller minmax", "minimax"),
        ("compare --disturbance gone.npz", "gone.npz"),
        ("compare --episodes 0", "episodes"),
        ("compare --horizon 99999999999", "limit"),
        ("compare --jobs 0", "jobs"),
        ("compare --out taken", "taken"),
        ("attack --a 0.5,x", "--a"),
        ("attack --controller learned-adversary", "adversary's side"),
        ("render --out film.mp4", ".gif"),
        ("render --horizon 5000", "limit"),
        ("reproduce --nodes 1", "nodes"),
        ("train referee", "controller, adversary, game"),
        ("train", "say what to train"),
        ("train --task Dely", "Delay"),
        ("train controller --task Attack", "task for an adversary"),
        ("train --task Attack --disturbance step", "--disturbance"),
        ("train --task Noise --layers 8,x", "--layers"),
        ("train --task Noise --layers 0", "width"),
        ("train --task Noise --learning-rate -1", "learning_rate"),
        ("train controller --drift 2", "drift"),
        ("bounds --candidates 0.5,1.5", "share kept"),
        ("bounds --columns a", "two different names"),
        ("train controller --resume", "no runs/controller/checkpoint.pt"),
        ("train controller --controller hinf", "--controller"),
        ("train controller --disturbance nose", "'nose'"),
    ],
)
def test_an_error_is_one_line_with_status_2(command, arguments, message):
    Path("taken").touch()
    status, out, error = command(*arguments.split())
    assert (status, out) == (2, "")
    assert error.startswith("error: ")
    assert error.count("\n") == 1
    assert message in error
    assert [path.name for path in Path().iterdir()] == ["taken"]


def test_version(command):
    assert command("--version") == (0, f"dmac-gym {dmac_gym.__version__}\n", "")


@pytest.mark.slow
def test_import_and_help_load_nothing_heavy():
    code = """
import sys, dmac_gym.cli
try:
    dmac_gym.cli.main(["--help"])
except SystemExit:
    print("loaded:", *{"torch", "matplotlib", "numba", "scipy", "networkx"} & set(sys.modules))
"""
    words = run_python(code)
    assert "reproduce" in words
    assert words[-1] == "loaded:"


@pytest.mark.slow
def test_without_extras_compare_runs_and_the_rest_says_what_is_missing(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "pettingzoo", "clarabel", "distributed"]))
sys.stderr = sys.stdout
from dmac_gym.cli import main
for line in ("compare --episodes 1", "train game", "bounds --certify", "compare --scheduler 127.0.0.1:1"):
    try:
        main(line.split())
    except SystemExit as stop:
        print(f"status={stop.code}")
"""
    words = run_python(code, tmp_path)
    assert [word for word in words if word.startswith("status=")] == ["status=0"] + ["status=2"] * 3
    assert {"'train'", "'certify'", "'cluster'"} <= set(words)


def test_a_recorded_disturbance_comes_from_a_file(command):
    w = np.random.default_rng(0).normal(size=(5, 7))
    np.save("w.npy", w)
    arguments = [
        "compare",
        "tree:7",
        "--controller",
        "zero",
        "--horizon",
        5,
        "--json",
        "--disturbance",
        "w.npy",
    ]
    row = json.loads(command(*arguments)[1])["rows"][0]
    assert row["mean_energy"] == pytest.approx((w**2).mean())
    Path("w.npy").write_bytes(Path("w.npy").read_bytes()[:200])
    assert "w.npy is damaged" in command(*arguments)[2]


def test_what_a_policy_prints_stays_out_of_the_json(command):
    Path("chatty.py").write_text("from dmac_gym.controllers import Zero\nprint('hello')")
    _, out, err = command(
        "attack", "path:2", "--controller", "chatty:Zero", "--a", "lowest", "--iterations", 2, "--json"
    )
    assert json.loads(out)["a"] == load_network("path:2").lowest.tolist()
    assert "hello" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "spelled_out"),
    [
        ("--task Limit", "tree:7 --flow-limit 0.5"),
        ("--task delay-v1", "tree:7 --candidates slow --delay 8"),
        ("path:4 --task Delay-v1 --delay 2", "path:4 --candidates slow --delay 2"),
        ("--task Flawed-v1 --sensor-noise 0 --drift 0", "tree:7 --candidates slow --delay 4 --flow-limit 4"),
    ],
)
def test_an_attack_takes_a_tasks_network_candidates_and_flaws(task, spelled_out, command):
    short, long = (
        json.loads(command("attack", *words.split(), "--horizon", 12, "--iterations", 2, "--json")[1])
        for words in (task, spelled_out)
    )
    assert short["task"]
    assert short | {"task": None} == long


@pytest.mark.parametrize("task", ["Noise-v0", "Drift-v0", "Flawed-v1"])
def test_a_tasks_film_is_of_the_tasks_own_episode(task, command, monkeypatch):
    frames = []
    monkeypatch.setattr("dmac_gym.drawing.viewer.Viewer.frame", lambda _, *shown: frames.append(shown))
    monkeypatch.setattr("dmac_gym.evaluation.film.write_gif", lambda pictures, _: list(pictures))
    assert command("render", "--task", task, "--controller", "zero", "--seed", 3)[0] == 0
    env = gym.make(f"dmac_gym/{task}")
    env.reset(seed=3)
    for _ in range(99):
        env.step(np.zeros(env.action_space.shape, np.float32))
    levels, *_, title = frames[-1]
    np.testing.assert_allclose(levels, env.unwrapped.x, rtol=1e-9)
    assert re.fullmatch("zero against (noise|step|sine), t = 99", title)
