"""The native vector environments, against Gymnasium's own vector of single ones."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from dmac_gym.game.disturbances import DISTURBANCES


class Planner:
    """A recurrent opponent whose state is each copy's time in its episode."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        t = np.where(episode_start, 0, 0 if state is None else state + 1)
        assert t.min() < 4, "asked for a move when every episode had ended"
        return np.repeat(t, 6).reshape(*observation.shape[:-2], 6), t


OPPONENTS = [(CONTROL, {"disturbance": name}) for name in DISTURBANCES]
OPPONENTS += [
    (CONTROL, {"disturbance": lambda t, x, rng: rng.normal(t, 1, len(x)) - x}),
    (CONTROL, {"disturbance": np.arange(28.0).reshape(4, 7), "observation": "levels"}),
    (CONTROL, {"network": "tree:4000"}),  # its noise comes in blocks shorter than an episode
    (ADVERSARY, {"controller": "minimax"}),
    (ADVERSARY, {"controller": Planner()}),
    (ADVERSARY, {"controller": "hinf", "observation": "levels"}),
]


def pair(id_=CONTROL, mode=AutoresetMode.NEXT_STEP, **options):
    options = {"num_envs": 3, "network": "tree:7", "horizon": 4} | options
    separate = gym.make_vec(id_, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **options)
    return gym.make_vec(id_, autoreset_mode=mode, **options), separate


def assert_same_step(native, separate, action):
    ours, theirs = native.step(action), separate.step(action)
    for mine, other in zip(ours[:4], theirs[:4], strict=True):
        assert np.array_equal(mine, other)
    for infos, others in ((ours[4], theirs[4]), (ours[4].get("final_info"), theirs[4].get("final_info", {}))):
        for key in others.keys() - {"final_info"}:
            for mine, other in zip(infos[key], others[key], strict=True):
                assert np.array_equal(mine, other), key
    return ours[3]


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("id_", "options"), OPPONENTS)
def test_copy_k_equals_a_single_environment(id_, options, mode):
    native, separate = pair(id_, mode, **options)
    assert native.metadata["autoreset_mode"] is mode
    assert np.array_equal(native.reset(seed=5)[0], separate.reset(seed=5)[0])
    native.action_space.seed(0)
    for step in range(20):
        mask = assert_same_step(native, separate, native.action_space.sample())
        if mode is not AutoresetMode.DISABLED:
            mask[:] = False
        mask[1] |= step == 10  # from here on the copies are out of step
        if mask.any():
            ours, theirs = (env.reset(options={"reset_mask": mask.copy()})[0] for env in (native, separate))
            assert np.array_equal(ours, theirs)


def test_each_copy_meets_a_new_opponent_at_its_own_next_reset():
    native, separate = pair()
    for env in (native, separate):
        env.reset(seed=0)
        env.step(np.ones((3, 6)))
        env.reset(options={"reset_mask": np.array([True, False, False])})
    native.unwrapped.set_opponent("sine")
    separate.call("set_opponent", "sine")
    for _ in range(12):
        assert_same_step(native, separate, np.ones((3, 6)))


def test_options_and_seeds_may_differ_by_copy():
    env, _ = pair()
    x0 = np.arange(21.0).reshape(3, 7)
    env.reset(seed=[4, None, 4], options={"x0": x0})
    assert np.array_equal(env.unwrapped.x, x0)
    assert np.array_equal(env.unwrapped.a[0], env.unwrapped.a[2])
    rewards = env.step(np.ones((3, 6)))[1]
    assert env.unwrapped.node_costs().sum(axis=1) == pytest.approx(-rewards)


def test_mistakes_change_nothing():
    native, separate = pair()
    with pytest.raises(ResetNeeded):
        native.step(np.zeros((3, 6)))
    native.reset(seed=0), separate.reset(seed=0)
    poisoned = np.zeros((3, 6))
    poisoned[2, 1] = np.nan
    for mistake, message in (
        (lambda: native.step(poisoned), r"NaN at index \[2, 1\]"),
        (lambda: native.step(np.zeros(6)), r"\(6,\).*\(3, 6\)"),
        (lambda: native.reset(options={"mask": 1}), "a, x0, scenario, reset_mask"),
        (lambda: native.reset(options={"reset_mask": [0, 1, 0]}), "3 booleans"),
        (lambda: native.reset(seed=[1, 2]), "2 seeds for 3"),
        (lambda: native.reset(seed=[1, 2, -3]), "-3"),
    ):
        with pytest.raises(ValueError, match=message):
            mistake()
    native = pickle.loads(pickle.dumps(native))
    for env in (native, separate):
        env.reset(options={"reset_mask": np.array([True, False, False])})
    for _ in range(6):
        assert_same_step(native, separate, np.ones((3, 6)))


def test_without_autoreset_a_step_after_the_end_is_refused():
    env, _ = pair(mode=AutoresetMode.DISABLED, horizon=1)
    env.reset()
    env.step(np.zeros((3, 6)))
    with pytest.raises(ResetNeeded, match="horizon"):
        env.step(np.zeros((3, 6)))


def test_it_renders_a_frame_per_copy():
    env = gym.make_vec(CONTROL, num_envs=2, network="tree:7", render_mode="rgb_array")
    env.reset(seed=0)
    first, second = env.render()
    assert first.shape == second.shape
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("id_", [CONTROL, ADVERSARY])
def test_what_a_caller_keeps_is_never_overwritten(id_, mode):
    env, _ = pair(id_, mode)
    kept = [env.reset(seed=0)]
    snapshots = [copy.deepcopy(kept[0])]
    for _ in range(11):
        kept.append(env.step(np.ones(env.action_space.shape)))
        snapshots.append(copy.deepcopy(kept[-1]))
    assert data_equivalence(kept, snapshots, exact=True)
