"""The single environments, as Gymnasium and its users see them."""

import copy
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, Hidden, play
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import ClipAction, FlattenObservation, RecordVideo

from dmac_gym import Network, analysis, load_network, load_policy
from dmac_gym.game.disturbances import DISTURBANCES

OPPONENTS = [(CONTROL, {"disturbance": name}) for name in (*DISTURBANCES, "learned-adversary")]
OPPONENTS += [(ADVERSARY, {"controller": name}) for name in ("minimax", "hinf", "lqr", "learned")]
every_opponent = pytest.mark.parametrize(("id_", "opponent"), OPPONENTS, ids=lambda x: str(x)[-20:])


def run(env, steps):
    action = np.full(env.action_space.shape, 0.1)
    return [env.step(action) for _ in range(steps)]


def assert_same(steps, others):
    for step, other in zip(steps, others, strict=True):
        assert np.array_equal(step[0], other[0])
        assert step[1:] == other[1:]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*WARN", "ignore::dmac_gym._support.checks.Notice")
@pytest.mark.parametrize("observation", ["local", "levels"])
@pytest.mark.parametrize("id_", [CONTROL, ADVERSARY])
def test_gymnasium_accepts_it(id_, observation):
    env = gym.make(id_, network="tree:7", observation=observation)
    check_env(env.unwrapped)
    env.reset(seed=0)
    assert all(step[0] in env.observation_space for step in run(env, 100))


@every_opponent
def test_one_seed_gives_one_run(id_, opponent):
    env, twin = (gym.make(id_, network="tree:15", **opponent) for _ in range(2))
    env.reset(seed=9)
    run(env, 3)
    assert np.array_equal(env.reset(seed=1)[0], twin.reset(seed=1)[0])
    assert np.array_equal(env.unwrapped.a, twin.unwrapped.a)
    assert_same(run(env, 20), run(twin, 20))
    twin.reset(seed=2)
    assert not np.array_equal(env.unwrapped.a, twin.unwrapped.a)


@pytest.mark.slow
@every_opponent
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(id_, opponent, clone):
    env = gym.make(id_, network="tree:7", horizon=9, **opponent)
    env.reset(seed=0)
    run(env, 4)
    twin = clone(env)
    assert_same(run(env, 5), run(twin, 5))
    assert np.array_equal(env.reset()[0], twin.reset()[0])
    assert_same(run(env, 5), run(twin, 5))


@pytest.mark.parametrize("observation", ["local", "levels"])
def test_what_a_caller_keeps_is_theirs(observation):
    env = gym.make(CONTROL, observation=observation)
    kept = [env.reset(seed=0), *run(env, 2), env.unwrapped.x, env.unwrapped.a, env.unwrapped.node_costs()]
    before = pickle.dumps(kept)
    run(env, 3)
    env.reset()
    assert pickle.dumps(kept) == before
    action = np.ones(30)
    env.step(action)
    costs, x = env.unwrapped.node_costs(), env.unwrapped.x
    action[:] = env.unwrapped.x[:] = 0
    assert np.array_equal(costs, env.unwrapped.node_costs())
    assert np.array_equal(x, env.unwrapped.x)


def test_the_horizon_truncates_and_nothing_terminates():
    env = gym.make(CONTROL, horizon=3)
    with pytest.raises(ResetNeeded, match="reset"):
        env.step(np.zeros(30))
    env.reset()
    assert [step[2:4] for step in run(env, 3)] == [(False, False), (False, False), (False, True)]
    with pytest.raises(ResetNeeded, match="horizon of 3"):
        run(env, 1)


def test_the_first_observation_hides_the_truth():
    env = gym.make(CONTROL)
    net = env.unwrapped.network
    low, high = (env.reset(seed=0, options={"a": a})[0] for a in (net.lowest, net.highest))
    assert np.array_equal(low, high)


def test_the_truth_is_uniform_over_each_nodes_own_candidates():
    env = gym.make(CONTROL, network=Network([[0, 1]], [[0.2, 0.4], [0.2, 0.4, 0.6, 0.8]]))
    env.reset(seed=0)
    draws = np.array([(env.reset(), env.unwrapped.a)[1] for _ in range(2000)])
    assert np.mean(draws == 0.4, axis=0) == pytest.approx([1 / 2, 1 / 4], abs=0.035)


def test_gamma():
    net = load_network("tree:7")
    assert gym.make(CONTROL, network=net).unwrapped.gamma == 1.2 * analysis.lower_bound(net)
    with pytest.warns(UserWarning, match="not a discount"):
        gym.make(CONTROL, network=net, gamma=0.99)
    env = gym.make(CONTROL, network=net, gamma=0)
    env.reset()
    ((_, reward, _, _, info),) = run(env, 1)
    assert reward == -info["cost"]


def test_flows_are_not_clipped_unless_asked():
    env = gym.make(CONTROL, network="path:2", initial_std=0, action_bound=2)
    for wrapped, cost in ((env, 25), (ClipAction(env), 4)):
        wrapped.reset()
        assert wrapped.step(np.array([5.0]))[4]["cost"] == cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda env: env.step([0, 0, np.nan, 0, 0, 0]), r"NaN at index \[2\]"),
        (lambda env: env.step(np.full(6, np.inf)), "holds inf"),
        (lambda env: env.step(np.zeros(5)), r"\(5,\).*\(6,\)"),
        (lambda env: env.step(np.zeros((1, 6))), r"\(1, 6\)"),
        (lambda env: env.step("flows"), "real numbers"),
        (lambda env: env.step(np.full(6, 1e40)), "overflow at step 2"),
        (lambda env: env.reset(seed=5, options={"b": 1}), "'b'.*a, x0"),
        (lambda env: env.reset(seed=5, options={"a": np.full(7, 0.99)}), "0.99 is outside .* of node 0"),
        (lambda env: env.reset(options={"x0": np.zeros(3)}), r"x0 has shape \(3,\)"),
        (lambda env: env.reset(options={"x0": np.full(7, 1e39)}), "overflows"),
        (lambda env: env.reset(seed=-1), "seed"),
        (lambda env: env.unwrapped.set_opponent("nose"), "'nose'"),
    ],
)
@pytest.mark.parametrize("disturbance", ["noise", lambda t, x, rng: rng.normal(size=7)], ids=["noise", "own"])
def test_a_mistake_is_named_and_changes_nothing(mistake, message, disturbance):
    env, twin = (gym.make(CONTROL, network="tree:7", disturbance=disturbance) for _ in range(2))
    for each in (env, twin):
        each.reset(seed=0)
        run(each, 2)
    with pytest.raises(ValueError, match=message):
        mistake(env)
    assert np.array_equal(env.unwrapped.node_costs(), twin.unwrapped.node_costs())
    assert_same(run(env, 3), run(twin, 3))
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize(
    "bad",
    [
        {"power": -1},
        {"horizon": 0},
        {"horizon": 2.5},
        {"horizon": 10**12},
        {"gamma": np.nan},
        {"initial_std": -1},
        {"initial_std": 1e40},
        {"action_bound": np.inf},
        {"observation": "all"},
    ],
)
def test_a_bad_argument_is_named(bad):
    ((name, value),) = bad.items()
    with pytest.raises(ValueError, match=f"{name}.*{re.escape(str(value))}"):
        gym.make(CONTROL, **bad)


def test_the_adversary_plays_the_same_game_with_the_sign_turned():
    w = np.random.default_rng(0).uniform(-0.3, 0.3, (100, 7))
    control = gym.make(CONTROL, network="tree:7", disturbance=w)
    observations, _, rewards, _ = play(control, load_policy("hinf", control), seed=3)
    env = gym.make(
        ADVERSARY, network="tree:7", controller=load_policy("hinf", gym.make(CONTROL, network="tree:7"))
    )
    env.reset(seed=3)
    steps = [env.step(push) for push in w]
    assert [step[1] for step in steps] == (-rewards).tolist()
    assert np.array_equal(
        steps[-1][0], np.column_stack([observations[-1], env.unwrapped.a]).astype(np.float32)
    )


def test_the_adversary_is_held_to_its_power():
    env = gym.make(ADVERSARY, network="path:2", controller="zero", power=2, initial_std=0)
    assert env.action_space.high.tolist() == [2, 2]
    for action, applied in (
        ([0.3, -0.4], [0.3, -0.4]),
        ([30, -40], [1.2, -1.6]),
        ([3e200, 4e200], [1.2, 1.6]),
    ):
        env.reset()
        env.step(action)
        assert env.unwrapped.x == pytest.approx(applied)
    with pytest.raises(ValueError, match="NaN"):
        env.step([np.nan, 0])


class Counter:
    """A recurrent policy whose every action is the number of steps that it has seen."""

    def __init__(self, size):
        self.size = size

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        count = 0 if state is None else state + 1
        assert episode_start.tolist() == [count == 0]
        return np.full(self.size, count), count


def test_a_recurrent_opponent_keeps_its_state_within_an_episode():
    env = gym.make(ADVERSARY, network="path:2", controller=Counter(1))
    for _ in range(2):
        env.reset()
        assert [step[0][1, 2] for step in run(env, 3)] == pytest.approx([0, 0.1, 0.2])


def test_an_opponent_changes_at_the_next_reset_even_under_wrappers():
    env = FlattenObservation(gym.make(CONTROL, network="path:2", disturbance="none"))
    env.reset()
    env.get_wrapper_attr("set_opponent")(Counter(2))
    assert [step[4]["energy"] for step in run(env, 2)] == [0, 0]
    env.reset()
    assert [step[4]["energy"] for step in run(env, 2)] == pytest.approx([0, 0.2])


class Failing(Hidden):
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        count = (state or 0) + 1
        return np.full(6, np.nan if count == 4 else 0), count


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (Failing(None), "Failing at step 3 holds NaN"),
        (Counter(5), r"Counter at step 0 has shape \(5,\)"),
        (Hidden(load_policy("minimax", load_network("tree:5"))), "Hidden failed at step 0"),
        (load_policy("minimax", load_network("tree:5")), "minimax cannot take step 0.*nodes=5"),
    ],
)
def test_a_bad_opponent_is_named_with_its_step(controller, message):
    with pytest.raises(ValueError, match=message):
        env = gym.make(ADVERSARY, network="tree:7", controller=controller)
        env.reset()
        run(env, 5)


@pytest.mark.slow
@pytest.mark.parametrize("id_", [CONTROL, ADVERSARY])
def test_record_video(id_, tmp_path):
    env = gym.make(id_, network="tree:7", horizon=3, render_mode="rgb_array")
    recorder = RecordVideo(env, str(tmp_path / "videos"), episode_trigger=lambda episode: True)
    recorder.reset(seed=0)
    first = env.render()
    run(recorder, 3)
    assert np.array_equal(pickle.loads(pickle.dumps(env)).render().shape, first.shape)
    assert not np.array_equal(first, env.render())
    recorder.close()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1000


def test_a_refused_action_draws_no_noise():
    env, twin = (gym.make(CONTROL, network="tree:7") for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match="NaN"):
        env.step(np.full(6, np.nan))
    assert np.array_equal(env.reset()[0], twin.reset()[0])
