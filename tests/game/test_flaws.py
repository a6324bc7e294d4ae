"""The plant's four flaws, against a dense model."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, from_rest, hinf_law, input_matrix, play, random_network

from dmac_gym import FEATURES, analysis, compare, envs, load_policy

NET = random_network(3, nodes=5, models=3)
EACH = [{"sensor_noise": 0.4}, {"delay": 3}, {"flow_limit": 0.3}, {"drift": 0.3}]
ALL = {name: value for flaw in EACH for name, value in flaw.items()}
COLUMN = {name: index for index, name in enumerate(FEATURES)}


def record(env, steps, seed=0):
    """Observations, true levels and true models at each time; and each step's chosen flows and cost."""
    u = np.random.default_rng(1).uniform(-1, 1, (steps, *env.action_space.shape))
    seen, x, a, costs = [env.reset(seed=seed)[0]], [env.unwrapped.x], [env.unwrapped.a], []
    for flows in u:
        observation, *_, info = env.step(flows)
        seen.append(observation), x.append(env.unwrapped.x), a.append(env.unwrapped.a)
        costs.append(info["cost"])
    return np.array(seen, float), np.array(x), np.array(a), u, np.array(costs)


def acting(u, delay=0, flow_limit=np.inf, **_):
    return np.vstack([np.zeros((delay, u.shape[1])), u.clip(-flow_limit, flow_limit)])[: len(u)]


@pytest.mark.parametrize("flaws", [*EACH, ALL], ids=" ".join)
def test_a_flawed_episode_equals_the_dense_model(flaws):
    w = np.random.default_rng(2).normal(size=(30, NET.n_nodes))
    seen, x, a, chosen, costs = record(gym.make(CONTROL, network=NET, disturbance=w, horizon=30, **flaws), 30)
    u = acting(chosen, **flaws)
    inflow, measured = u @ input_matrix(NET).T, seen[..., COLUMN["level"]]
    assert x[1:] == pytest.approx(a[:-1] * x[:-1] + inflow + w)
    assert costs == pytest.approx((x[:-1] ** 2).sum(axis=1) + (u**2).sum(axis=1))
    assert seen[1:, :, COLUMN["inflow"]] == pytest.approx(inflow, abs=1e-6)
    assert np.array_equal(seen[1:, :, COLUMN["previous_level"]], measured[:-1])
    assert np.allclose(measured, x, atol=1e-5) == ("sensor_noise" not in flaws)
    assert (a == a[0]).all() == ("drift" not in flaws)
    # The estimator has only the measurements.
    fit = np.cumsum(measured[:-1] * (measured[1:] - inflow), axis=0) / np.cumsum(measured[:-1] ** 2, axis=0)
    assert seen[1:, :, COLUMN["fit"]] == pytest.approx(fit.clip(0, 1), abs=1e-4)


@pytest.mark.parametrize("nodes", [7, 3000])
def test_sensor_errors_are_white_with_the_given_spread(nodes):
    steps = 21_000 // nodes
    seen, x, *_ = record(gym.make(CONTROL, network=f"tree:{nodes}", horizon=steps, sensor_noise=0.5), steps)
    error = seen[..., COLUMN["level"]] - x
    assert (error.mean(), error.std()) == pytest.approx((0, 0.5), abs=0.01)
    assert error[0].std() == pytest.approx(0.5, abs=1 / nodes**0.5)
    assert abs((error[1:] * error[:-1]).mean()) < 0.01


def test_drift_draws_any_candidate_with_the_given_chance():
    a = record(gym.make(CONTROL, network=NET, horizon=4000, drift=0.3), 4000)[2]
    assert (a[1:] != a[:-1]).mean() == pytest.approx(0.3 * 2 / 3, abs=0.01)  # it may draw the same again
    assert (a[..., None] == NET.candidates).mean(axis=(0, 1)) == pytest.approx([1 / 3] * 3, abs=0.02)


@pytest.mark.parametrize("disturbance", ["noise", "step", "sine", "worst"])
def test_a_flaw_shifts_no_other_draw(disturbance):
    found = []
    for flaws in ({}, ALL):
        env = gym.make(CONTROL, network=NET, disturbance=disturbance, horizon=9, **flaws)
        for seed in (4, None):
            _, x, a, u, _ = record(env, 9, seed)
            found.append([a[0], x[0], *x[1:] - a[:-1] * x[:-1] - acting(u, **flaws) @ input_matrix(NET).T])
    assert np.array(found[2:]) == pytest.approx(np.array(found[:2]))


@pytest.mark.parametrize("id_", [CONTROL, ADVERSARY])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_equals_separate_ones(id_, mode):
    options = {"network": NET, "horizon": 6} | ALL
    ours = gym.make_vec(id_, 3, autoreset_mode=mode, **options)
    theirs = gym.make_vec(id_, 3, "sync", {"autoreset_mode": mode}, **options)
    assert np.array_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    for t, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (25, *ours.action_space.shape))):
        if t == 2:  # from here on the copies disagree on the time
            mask = np.array([False, True, False])
            assert np.array_equal(*(env.reset(options={"reset_mask": mask})[0] for env in (ours, theirs)))
        for mine, other in zip(ours.step(actions)[:4], theirs.step(actions)[:4], strict=True):
            assert np.array_equal(mine, other)


def test_the_agents_of_the_edges_play_the_same_flawed_game():
    seen, _, _, u, costs = record(gym.make(CONTROL, network=NET, **ALL), 8)
    env = envs.edge_env(NET, **ALL)
    env.reset(seed=0)
    for t, flows in enumerate(u):
        observations, *_, infos = env.step(dict(zip(env.agents, flows[:, None], strict=True)))
        assert np.array_equal(observations["edge_1"], seen[t + 1, NET.edges[1]])
        assert infos["edge_0"]["cost"] == costs[t]


def test_an_adversary_sees_the_true_levels():
    env = envs.game_env(NET, sensor_noise=1.0)
    env.reset(seed=0)
    before = env.x
    seen = env.step({"controller": np.zeros(NET.n_edges), "adversary": np.ones(NET.n_nodes)})[0]
    assert seen["adversary"][:, :2] == pytest.approx(np.column_stack([env.x, before]))
    assert np.abs(seen["controller"][:, 0] - env.x).max() > 0.1


def test_what_is_in_transit_can_be_read_and_a_refused_step_loses_none_of_it():
    env = gym.make(CONTROL, network=NET, **ALL)
    u = record(env, 5)[3]
    assert np.array_equal(env.unwrapped.in_transit, u[-3:].clip(-0.3, 0.3))
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="NaN"):
        env.step(np.full(NET.n_edges, np.nan))
    for flows in u:
        assert np.array_equal(env.step(flows)[0], twin.step(flows)[0])
    env.reset()
    assert not env.unwrapped.in_transit.any()


def test_hinf_follows_a_drifting_model_and_lqr_keeps_the_first():
    env = gym.make(CONTROL, network=NET, drift=1.0)
    hinf, lqr, (first, _) = load_policy("hinf", env), load_policy("lqr", env), env.reset(seed=0)
    a, flows = env.unwrapped.a, lqr.predict(first)[0]
    env.step(flows)
    assert not np.array_equal(env.unwrapped.a, a)
    assert hinf.predict(first)[0] == pytest.approx(hinf_law(NET, env.unwrapped.a) @ first[:, 0], rel=1e-5)
    assert np.array_equal(lqr.predict(first)[0], flows)


@pytest.mark.slow
def test_compare_plays_the_flawed_environment_and_records_its_flaws(tmp_path):
    compare(NET, "minimax", "sine", episodes=2, horizon=20, out=tmp_path)
    result = compare(NET, "minimax", "sine", episodes=2, horizon=20, out=tmp_path, **ALL)
    env = from_rest(NET, "sine", horizon=20, **ALL)
    costs = [info["cost"] for seed in (0, 1) for info in play(env, load_policy("minimax", env), seed=seed)[3]]
    assert result.rows[0].mean_cost == pytest.approx(np.mean(costs) / NET.n_nodes)
    assert json.loads((tmp_path / "results.json").read_text())["settings"].items() >= ALL.items()
    assert result.to_pandas().loc[0, list(ALL)].to_dict() == ALL
    assert "delay = 3" in str(result)
    assert "Without flaws" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("flaws", [{}, *EACH, ALL], ids=" ".join)
def test_hindsight_is_the_optimum_of_the_same_episodes(flaws):
    w = np.random.default_rng(2).normal(size=(20, NET.n_nodes))
    result = compare(NET, None, {"w": w, "noise": "noise", "flip": "flip"}, episodes=2, horizon=20, **flaws)
    env, limits = from_rest(NET, w, horizon=20, **flaws), {"delay", "flow_limit"} & flaws.keys()
    optima = [
        analysis.hindsight_cost(
            NET, record(env, 20, seed)[2][:-1], w, **{name: flaws[name] for name in limits}
        )
        for seed in (0, 1)
    ]
    best = result.row("hindsight", "w").mean_cost
    assert best == pytest.approx(np.mean(optima) / w.size)
    assert result.row("zero", "w").cost_over_optimum == pytest.approx(
        result.row("zero", "w").mean_cost / best
    )
    assert all(row.cost_over_optimum >= 1 for row in result.rows if row.disturbance != "flip")
    assert result.row("hindsight", "noise").mean_energy == pytest.approx(
        result.row("zero", "noise").mean_energy
    )
    unknown = result.row("hindsight", "flip")
    assert (unknown.mean_cost, unknown.diverged, result.row("zero", "flip").cost_over_optimum) == (
        None,
        False,
        None,
    )


@pytest.mark.slow
def test_a_controller_that_a_flaw_makes_unstable_is_marked_and_the_others_survive():
    result = compare("tree:31", ["zero", "minimax", "robust"], "step", episodes=2, horizon=8000, delay=12)
    assert [row.diverged for row in result.rows] == [False, True, True]
    assert "diverged" in str(result)


def test_a_task_sets_the_flaws_and_disturbances_and_the_users_values_win(command):
    def run(*arguments):
        record = json.loads(command("compare", "path:2", "--controller", "zero", "--json", *arguments)[1])
        return record["settings"]["delay"], [row["disturbance"] for row in record["rows"]]

    assert run("--task", "Delay") == (3, ["noise", "step", "sine"])
    assert run("--task", "Delay", "--delay", 0, "--disturbance", "worst") == (0, ["worst"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("compare --sensor-noise -1", "sensor_noise must be a finite number of at least 0"),
        ("compare --flow-limit nan", "flow_limit must be a finite"),
        ("compare --delay 1001", "delay is 1001, above the limit of 1,000"),
        ("render --drift 1.5", "drift is 1.5, above the limit of 1"),
        ("compare --task Nois", "unknown task 'Nois'; use one of: Noise"),
        ("compare --task Attack", "is a disturbance"),
    ],
)
def test_a_bad_flaw_gets_one_line(command, arguments, cause):
    status, _, error = command(*arguments.split())
    assert (status, error.count("\n")) == (2, 1)
    assert cause in error


def test_a_fractional_delay_is_refused():
    with pytest.raises(ValueError, match=r"delay must be a whole number of at least 0, not 1\.5"):
        gym.make(CONTROL, delay=1.5)
