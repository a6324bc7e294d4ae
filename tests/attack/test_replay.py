"""An attack's scenario gives its figure again on every task, and can be looked at and searched on from."""

import gzip
import json
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from dense import Linear, dense_episode, hinf_law, random_scenario
from PIL import Image
from ratios import BOX, optimum

from dmac_gym import Network, Scenario, analysis, load_network, load_policy, replay
from dmac_gym._support.checks import Notice
from dmac_gym.attack.drifting import with_least_energy, with_lower_optimum
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.starts import waves
from dmac_gym.attack.worst_case import make_target
from dmac_gym.game.rules import Rules
from dmac_gym.tasks.table import BENCHMARK_TASKS

SLOW = load_network("tree:7", candidates="slow")
LAW = 0.3 * hinf_law(SLOW, SLOW.highest)


def attack(controller, task, **more):
    usual = {"objective": "score", "horizon": 14, "effort": 0.02}
    return analysis.attack("tree:7", controller, task=task, **usual | more)


def test_a_replay_is_the_dense_models_episode_beside_its_optimum():
    scenario = random_scenario(SLOW, 12, errors=0.5, drift=0.1)
    episode = replay("tree:7", Linear(LAW), scenario, task="Flawed-v1", flow_limit=0.8)
    levels, flows, cost = dense_episode(SLOW, scenario, LAW, 4, 0.8)
    best = optimum(SLOW, scenario.a, scenario.w, 4, 0.8)
    assert episode.levels == pytest.approx(levels, abs=1e-5) and episode.flows == pytest.approx(
        flows, abs=1e-5
    )
    assert (episode.cost, episode.optimum, episode.score) == pytest.approx(
        (cost, best, best / cost), rel=1e-5
    )
    assert np.sum(episode.best_levels**2) + np.sum(episode.best_flows**2) == pytest.approx(best, rel=1e-5)
    frame = episode.to_pandas()
    assert frame["extra_cost"].to_numpy().sum() == pytest.approx(cost - best, rel=1e-4)
    assert np.array_equal(frame["level", "3"], episode.levels[:, 3]) and frame["best_flow"].shape == (12, 6)


def test_the_optimum_counts_the_first_levels():
    pair = Network([[0, 1]], [[0.5], [0.5]])
    episode = replay(pair, "zero", Scenario([0.5, 0.5], np.zeros((2, 2)), x0=[2, -2]))
    assert episode.cost == 8 + 2 and episode.optimum == pytest.approx(8 + 2 / (1 + 2 * 0.1**2))


@pytest.mark.parametrize("task", BENCHMARK_TASKS)
@pytest.mark.parametrize("controller", ["damped", pytest.param("mpc-oracle", marks=pytest.mark.slow)])
@pytest.mark.parametrize("objective", ["score", "gain"])
def test_every_attacks_scenario_gives_its_figure_again(objective, controller, task):
    found = attack(controller, task, objective=objective)
    episode = replay("tree:7", controller, found.scenario, task=task)
    assert found.gain == pytest.approx((episode.cost / np.sum(found.w**2)) ** 0.5)
    assert objective == "gain" or (found.score == episode.score and np.abs(found.w).max() <= BOX)
    env = gym.make(f"dmac_gym/{task}", horizon=14, disturbance=found.scenario)
    policy, seen, total = load_policy(controller, env), env.reset(seed=5)[0], 0
    for _ in range(14):
        seen, reward, *_ = env.step(policy.predict(seen)[0])
        total += reward
    assert total == pytest.approx(1 - 1 / episode.score, abs=1e-4)
    assert (found.scenario.errors is not None) == (task in ("Sensor-v1", "Flawed-v1"))
    assert found.told_truth == (controller == "mpc-oracle")


def test_the_oracle_is_told_the_pushes_under_attack():
    assert attack("mpc-oracle", "Mixed-v1").score > 0.99  # it plans further ahead than the episode lasts


@pytest.mark.parametrize("objective", ["score", "gain"])
@pytest.mark.parametrize("controller", ["damped", "lqr"])
def test_under_drift_the_leaks_may_change_and_the_result_is_never_milder(controller, objective):
    more = {"objective": objective, "effort": 0.1, "horizon": 30}
    steady, drifting = (attack(controller, task, **more) for task in ("Mixed-v1", "Drift-v1"))
    there = replay("tree:7", controller, steady.scenario, task="Drift-v1")
    assert drifting.gain >= 0.9999 * steady.gain if objective == "gain" else drifting.score <= there.score
    assert all(np.all((each.a == SLOW.lowest) | (each.a == SLOW.highest)) for each in drifting.scenarios)
    if (controller, objective) == ("lqr", "score"):  # it keeps the gain of the first leaks
        assert drifting.a.shape == (30, 7) and drifting.score < 0.95 * steady.score


def test_changing_the_leaks_keeps_the_cost_and_lowers_the_energy_or_the_optimum():
    rules, rng = Rules(gamma=0, horizon=20, drift=0.1, sensor_noise=0.1, delay=1), np.random.default_rng(0)
    target = make_target(SLOW, "damped", rules)
    rollout = target.roll_out(batch := waves(target, 8, rng))
    before = Innovations(SLOW, rules, batch.a).optimum(batch.w)
    thrifty, harder = with_least_energy(rollout), with_lower_optimum(rollout, *before, rng)
    for each in (thrifty, harder):
        assert target.costs(each) == pytest.approx(rollout.cost, rel=1e-5)
    assert np.all(np.sum(thrifty.w**2, (0, 2)) < np.sum(batch.w**2, (0, 2)))
    after = np.array([optimum(SLOW, harder.a[:, k], harder.w[:, k], 1) for k in range(8)])
    assert np.all(after <= before[0] * (1 + 1e-6)) and np.mean(after / before[0]) < 0.99


@pytest.mark.parametrize(
    "how", [{"effort": 0.05}, {"effort": 1, "iterations": 9}], ids=["effort", "iterations"]
)
def test_a_quick_search_says_so_and_keeps_a_spread_that_includes_its_starts(how):
    mild = [
        Scenario(a, np.full((14, 7), 0.1))
        for a in (0.7 * SLOW.lowest + 0.3 * SLOW.highest, 0.2 * SLOW.lowest + 0.8 * SLOW.highest)
    ]
    found = attack("damped", "Mixed-v1", start=mild, **how)
    assert found.quick and "may flatter" in repr(found) and 28 <= len(set(found.scenarios)) <= 36
    scores = [replay(SLOW, "damped", each).score for each in found.scenarios]
    assert scores == pytest.approx(sorted(scores), rel=1e-4) and scores[0] == found.score
    for start in mild:  # no other episode has these leaks, which lie between the candidates
        own = [
            score
            for score, each in zip(scores, found.scenarios, strict=True)
            if np.array_equal(each.a, start.a)
        ]
        assert own and max(own) < replay(SLOW, "damped", start).score


@pytest.mark.parametrize("objective", ["score", "gain"])
def test_a_search_from_an_earlier_ones_scenarios_is_no_milder(objective):
    first = attack("damped", "Flawed-v1", objective=objective, effort=0.2)
    fresh, again = (
        attack("damped", "Flawed-v1", objective=objective, effort=0.003, start=each)
        for each in (None, first.scenarios)
    )
    if objective == "score":
        assert again.score <= first.score < fresh.score
    else:
        assert again.gain >= 0.9999 * first.gain > fresh.gain


@pytest.mark.slow
def test_the_default_search_is_not_quick_and_effort_widens_it():
    usual, strong = (attack("robust", "Mixed-v1", horizon=4, effort=effort) for effort in (1, 2))
    assert not (usual.quick or strong.quick or "flatter" in repr(usual))
    assert len(strong.scenarios) > 1.5 * len(usual.scenarios)


def test_a_replay_says_if_the_policy_does_not_repeat_it():
    rng = np.random.default_rng(0)
    with pytest.warns(Notice, match="does not repeat an episode"):
        replay(SLOW, lambda obs: rng.normal(size=6), random_scenario(SLOW, 5))


def test_a_scenarios_file_stands_for_it_and_an_attack_does_not(tmp_path):
    found, file = attack("zero", "Mixed-v1"), tmp_path / "worst.json.gz"
    found.scenario.save(tmp_path / "worst.json")
    file.write_bytes(gzip.compress((tmp_path / "worst.json").read_bytes()))
    assert attack("zero", "Mixed-v1", effort=0.003, seed=1, start=file).score <= found.score
    for more, options in (({"disturbance": file}, None), ({}, {"scenario": file})):
        (env := gym.make("dmac_gym/Mixed-v1", horizon=14, **more)).reset(options=options)
        assert sum(env.step(np.zeros(6))[1] for _ in range(14)) == pytest.approx(1 - 1 / found.score)
    with pytest.raises(ValueError, match="give its attribute scenario"):
        gym.make("dmac_gym/Mixed-v1", horizon=14, disturbance=found)
    assert not deepcopy(found.scenario).w.flags.writeable


def test_the_picture_shows_the_nodes_that_matter_under_their_own_names():
    net = load_network("path:40", candidates="slow")
    net = Network(net.edges, net.candidates, b=net.b, labels=[f"${k}$" for k in range(40)])
    w = np.zeros((20, 40))
    w[:, 31] = 1
    episode = replay(net, "zero", Scenario(net.highest, w))
    figure = episode.plot()
    figure.canvas.draw()
    lines = {panel.get_title(): panel for panel in figure.axes}
    assert r"\$31\$" in [each.get_text() for each in lines["pushes, at 12 of 40 nodes"].get_yticklabels()]
    column = next(title for title in lines if title.startswith("node"))
    assert column.startswith(r"node \$31\$") and np.array_equal(lines[column].lines[0].get_ydata(), w[:, 31])


@pytest.mark.slow
def test_the_commands_write_draw_film_compare_and_search_on_from_an_attack(command, tmp_path):
    about = ["tree:7", "--task", "Flawed-v1", "--controller", "damped"]
    search = ["attack", *about, "--objective", "score", "--horizon", 9, "--effort", 0.02]
    status, out, _ = command(*search, "--out", "worst.json")
    record = json.loads((tmp_path / "worst.json").read_text())
    assert status == 0 and record["quick"] and "may flatter" in out and Image.open("worst.png").width > 1000
    assert replay("tree:7", "damped", "worst.json", task="Flawed-v1").score == record["score"]
    with pytest.warns(Notice, match="found with delay = 4, and is played with 2"):
        replay("tree:7", "damped", "worst.json", task="Flawed-v1", delay=2)
    assert (
        "found with flow_limit = 4"
        in command("render", *about, "--disturbance", "worst.json", "--flow-limit", 1)[2]
    )
    assert command(*search, "--out", "worst.png")[0] == 2 and Image.open("worst.png").width > 1000
    assert command("render", *about, "--disturbance", "worst.json")[::2] == (0, "")
    assert Image.open("episode.gif").n_frames == 9
    status, out, _ = command("compare", *about, "--disturbance", "worst.json", "--horizon", 9, "--json")
    assert json.loads(out)["rows"][0]["gain"] == pytest.approx(record["gain"], rel=1e-5)
    assert json.loads(command(*search, "--start", "worst.json", "--json")[1])["score"] <= record["score"]
    status, _, error = command("render", "tree:7", "--disturbance", "worst.json")
    assert status == 2 and "the task and the candidates that it is from" in " ".join(error.split())
