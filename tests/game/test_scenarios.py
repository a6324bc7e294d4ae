"""A scenario is a value, has a file, and plays the same wherever a disturbance goes."""

import copy
import json
import pickle
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from dense import CONTROL, dense_episode, hinf_law, random_scenario
from ratios import BOX, optimum, ratio

import dmac_gym
from dmac_gym import Scenario, load_network, load_policy
from dmac_gym._support.checks import Notice
from dmac_gym.envs import edge_env, game_env

SLOW = load_network("tree:7", candidates="slow")
STEPS, IDLE = 12, np.zeros((6, 7))
drawn = partial(random_scenario, SLOW, STEPS)
FLAWED = drawn(errors=0.5, drift=0.1)
STORED = Path(__file__).parents[1] / "stored"


def task(name="Mixed-v1", **more):
    return gym.make(f"dmac_gym/{name}", horizon=STEPS, **more)


def idle_return(scenario, delay=0, limit=None):
    return 1 - ratio(SLOW, dense_episode(SLOW, scenario, IDLE)[2], scenario.a, scenario.w, delay, limit)


def test_it_is_a_value():
    w = np.ones((3, 2))
    scenario = Scenario([0.5, 0.9], w)
    w[:] = 2
    assert scenario == Scenario([0.5, 0.9], [[1, 1]] * 3) != Scenario([0.5, 0.9], w)
    assert len({scenario, pickle.loads(pickle.dumps(scenario)), copy.deepcopy(scenario), FLAWED}) == 2
    with pytest.raises(ValueError, match="read-only"):
        scenario.w[0] = 0


def test_its_file_holds_it_exactly_and_the_first_format_still_opens(tmp_path):
    scenario = Scenario(FLAWED.a, FLAWED.w, FLAWED.errors, np.arange(7) / 3)
    scenario.save(path := tmp_path / "new" / "worst.json")
    assert Scenario.load(path) == scenario and json.loads(path.read_text())["format"] == 1
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), "utf-16")  # as PowerShell saves it
    assert Scenario.load(path) == scenario
    assert Scenario.load(STORED / "scenario-1.json") == Scenario(
        [[0.7, 0.98], [0.98, 0.98]], [[1, -0.5], [0, 0.25]], [[0.1, 0], [0, 0], [0, -0.2]], [3, 4]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": 1, "a": [0.5], "w": [[1', "damaged or not JSON"),
        ('{"format": 1, "a": [0.5]}', "lacks a or w"),
        ("[1]", "holds no scenario"),
        ('{"format": 2, "a": [0.5], "w": [[1]]}', "newer than format 1"),
        ('{"format": 1, "a": [0.5], "w": [[null]]}', r"bad.json: w holds NaN"),
    ],
)
def test_a_bad_file_is_named(content, message, write):
    with pytest.raises(ValueError, match=message):
        Scenario.load(write(content, "bad.json"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (([0.5], [1, 2]), "w has shape"),
        (([0.5, 0.5], [[1]]), r"a has shape \(2,\); .* give \(1,\) or \(1, 1\)"),
        (([0.5], [[1]], [[0]]), r"errors has shape .* give \(2, 1\)"),
        (([0.5], [[1]], None, [np.inf]), "x0 holds inf"),
        (([0.5], pd.DataFrame({"Lund": [1]})), "w has labels"),
    ],
)
def test_bad_arrays_are_named(arrays, message):
    with pytest.raises(ValueError, match=message):
        Scenario(*arrays)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (Scenario([0.7], np.ones((STEPS, 1))), "is for 1 nodes, and this network has 7"),
        (random_scenario(SLOW, 13), "has 13 steps, and the horizon is 12"),
        (Scenario(SLOW.highest + 0.01, FLAWED.w), "outside the candidates of node 0"),
        (drawn(drift=0.1), "no drift"),
        (drawn(errors=0.1), "no sensor_noise"),
        (Scenario(SLOW.highest, FLAWED.w, x0=np.ones(7)), "from rest"),
    ],
)
def test_one_that_does_not_fit_is_refused_before_anything_changes(scenario, message):
    env = task()
    first = env.reset(seed=0)[0]
    for attempt in (
        lambda: env.unwrapped.set_opponent([scenario, "noise"]),
        lambda: env.reset(options={"scenario": scenario}),
        lambda: dmac_gym.compare(SLOW, "zero", scenario, horizon=STEPS),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()
    assert np.array_equal(env.reset(seed=0)[0], first)


def test_the_plant_follows_it_under_all_flaws_from_its_first_levels():
    scenario = Scenario(FLAWED.a.astype(np.float32), FLAWED.w, FLAWED.errors, np.arange(7.0))
    flaws = {"sensor_noise": 0.1, "drift": 0.5, "delay": 2, "flow_limit": 1.0}
    env = gym.make(CONTROL, network=SLOW, horizon=STEPS, disturbance=scenario, **flaws)
    policy, seen = load_policy("robust", env), env.reset(seed=0)[0]
    levels = dense_episode(SLOW, scenario, hinf_law(SLOW, SLOW.highest), 2, 1.0)[0]
    for t in range(STEPS):
        assert np.array_equal(env.unwrapped.a, FLAWED.a[t])
        assert env.unwrapped.x == pytest.approx(levels[t], abs=1e-4)
        assert seen[:, 0] == pytest.approx(levels[t] + scenario.errors[t], abs=1e-4)
        seen = env.step(policy.predict(seen)[0])[0]


def test_one_without_errors_or_changes_plays_with_none_and_later_episodes_draw_theirs():
    env, scenario = task("Flawed-v1"), drawn()
    env.reset(seed=0, options={"scenario": scenario})
    assert sum(env.step(np.zeros(6))[1] for _ in range(STEPS)) == pytest.approx(
        idle_return(scenario, 4, 4.0), abs=1e-5
    )
    assert env.unwrapped.local_observation[:, 0] == pytest.approx(env.unwrapped.x, rel=1e-6)
    assert np.array_equal(env.reset(seed=1)[0], task("Flawed-v1").reset(seed=1)[0])


@pytest.mark.parametrize("size", [0.3, 0.03, 0.022, 0.01, 0])  # both above the floor, one below it, and both
def test_its_return_is_one_less_its_ratio_with_the_floor_for_a_team_and_for_its_edges(size):
    scenario = drawn(size=size)
    wanted = pytest.approx(idle_return(scenario), abs=1e-5)
    env = task(disturbance=scenario)
    for _ in range(2):
        env.reset()
        assert sum(env.step(np.zeros(6))[1] for _ in range(STEPS)) == wanted
    edges = edge_env("tree:7", scenario, task="Mixed-v1", reward="local", horizon=STEPS)
    edges.reset()
    assert sum(sum(edges.step(dict.fromkeys(edges.agents, 0))[1].values()) for _ in range(STEPS)) == wanted


def test_the_floor_matters_in_those_cases():
    floor, scenario = 7 * STEPS * 0.1 / 10, drawn(size=0.01)
    env = task(disturbance=scenario)
    env.reset()
    steps = [env.step(np.ones(6)) for _ in range(STEPS)]
    cost = sum(step[4]["cost"] for step in steps)
    assert optimum(SLOW, scenario.a, scenario.w) < floor < cost
    assert sum(step[1] for step in steps) == pytest.approx(1 - cost / floor)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_pool_lasts_across_automatic_resets_and_can_be_changed(mode):
    pool = [drawn(seed, size, 0.5, 0.1) for seed, size in enumerate([0.3, 0.01, 0.2])]
    envs = gym.make_vec("dmac_gym/Flawed-v1", 8, horizon=STEPS, disturbance=pool[:2], autoreset_mode=mode)
    envs.reset(seed=0)
    steps = STEPS + (mode == "NextStep")

    def returns():
        return {*sum(envs.step(np.zeros((8, 6)))[1] for _ in range(steps)).round(4)}

    wanted = [round(idle_return(each, 4, 4.0), 4) for each in pool]
    assert returns() == {*wanted[:2]}
    envs.unwrapped.set_opponent(pool[2:])
    assert returns() == {*wanted[:2]} and returns() == {wanted[2]}


def test_each_copy_may_have_its_own_and_the_others_draw_as_usual():
    make, other = partial(gym.make_vec, "dmac_gym/Flawed-v1", 3, horizon=STEPS), drawn(1)
    returns = []
    for options in ({"scenario": [FLAWED, None, other]}, None):
        (envs := make()).reset(seed=0, options=options)
        returns.append(sum(envs.step(np.zeros((3, 6)))[1] for _ in range(STEPS)))
    assert returns[0] == pytest.approx(
        [idle_return(FLAWED, 4, 4.0), returns[1][1], idle_return(other, 4, 4.0)], abs=1e-5
    )
    with pytest.raises(ValueError, match="2 scenarios for 3 copies"):
        envs.reset(options={"scenario": [FLAWED, None]})


def test_where_you_push_it_gives_the_rest():
    scenario = Scenario(FLAWED.a, FLAWED.w.clip(-BOX, BOX), FLAWED.errors)
    both = game_env(task="Flawed-v1", horizon=STEPS)
    attacker = task("Attack-v1", controller="zero", **both.rules.flaws())
    for env in (both, attacker):
        env.reset(options={"scenario": scenario})
    rewards = [both.step({"controller": np.zeros(6), "adversary": w / BOX})[1] for w in scenario.w]
    wanted = pytest.approx(idle_return(scenario, 4, 4.0), abs=1e-5)
    assert sum(each["controller"] for each in rewards) == wanted
    assert -sum(attacker.step(w / BOX)[1] for w in scenario.w) == wanted


def test_the_option_a_is_not_dropped_in_silence():
    with pytest.warns(Notice, match="brings its own leaks"):
        task(disturbance=drawn()).reset(options={"a": SLOW.lowest})


def test_compare_and_the_benchmark_take_it_and_its_file(tmp_path):
    scenario = random_scenario(SLOW, 100)
    scenario.save(path := tmp_path / "worst.json")
    cost = dense_episode(SLOW, scenario, IDLE)[2]
    rows = dmac_gym.compare(SLOW, ["zero", "hindsight"], [scenario, path], episodes=2).rows
    assert [row.mean_cost * 700 for row in rows] == pytest.approx(
        [cost, optimum(SLOW, scenario.a, scenario.w)] * 2, 1e-5
    )


@pytest.mark.slow
def test_the_benchmark_scores_on_it_and_does_not_reuse_the_figures_of_other_leaks(tmp_path):
    w = random_scenario(SLOW, 100).w
    for a in (SLOW.highest, SLOW.lowest):
        result = dmac_gym.benchmark("zero", tasks="Mixed-v1", disturbance=Scenario(a, w), out=tmp_path)
        assert result.score == pytest.approx(1 / (1 - idle_return(Scenario(a, w))), rel=1e-5)


def test_an_environments_spec_names_it_in_json():
    spec = task(disturbance=[scenario := drawn(), "noise"]).spec
    again = gym.make(gym.envs.registration.EnvSpec.from_json(spec.to_json()))
    assert (
        dmac_gym.policies.sources.disturbance_source(again.unwrapped.disturbance, SLOW).value[0].value
        == scenario
    )
