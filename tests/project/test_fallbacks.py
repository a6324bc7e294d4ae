"""Whatever goes wrong in another library's private parts, or in torch's compiler, costs only a notice."""

import multiprocessing
import os
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, play

from dmac_gym import load_policy
from dmac_gym._support import compiled
from dmac_gym._support.checks import Notice, notify
from dmac_gym.envs import making
from dmac_gym.evaluation.workers import LocalPool
from dmac_gym.policies.sb3_spaces import last_observations


class Unforeseen(Exception):
    pass


def fail(*_, **__):
    raise Unforeseen


def test_a_kernel_runs_when_numbas_cache_cannot_be_reached(monkeypatch):
    class Kernel(partial):
        _cache = property(fail)

    monkeypatch.setattr("numba.njit", lambda **_: Kernel)
    monkeypatch.setattr(compiled, "_notify_once", notify)
    with pytest.warns(Notice, match="damaged cache"):
        assert compiled.compiled(abs)(-2) == 2


def test_a_kernel_runs_when_numba_cannot_make_a_cache(monkeypatch):
    monkeypatch.setattr("numba.njit", lambda cache=False, **_: fail if cache else partial)
    assert compiled.compiled(abs)(-2) == 2


@pytest.mark.parametrize("id_", [CONTROL, "dmac_gym/Mixed-v1"])
@pytest.mark.parametrize("frame_locals", [None, {}, {"max_episode_steps": None, "env_spec": None}])
def test_an_environment_is_made_when_the_time_limit_cannot_be_read(id_, frame_locals, monkeypatch):
    frame = SimpleNamespace(f_globals={}, f_code=gym.make.__code__, f_locals=frame_locals)
    monkeypatch.setattr(making, "inspect", SimpleNamespace(currentframe=lambda: frame, unwrap=lambda f: f))
    with pytest.warns(Notice, match="give horizon= instead"):
        env = gym.make(id_, horizon=7)
    assert len(play(env, load_policy("zero", env), seed=0)[2]) == 7


def test_a_model_that_hides_its_last_observation_is_played_as_it_is():
    class Model:
        _last_obs = property(fail)

    with pytest.warns(Notice, match="played as it is"):
        assert last_observations(Model()) == (None, None)


@pytest.mark.slow
def test_the_workers_are_killed_when_the_pools_pipe_cannot_be_closed(monkeypatch):
    with LocalPool(1) as pool:
        pid = pool.submit(os.getpid).result()
        (worker,) = (each for each in multiprocessing.active_children() if each.pid == pid)
        broken = SimpleNamespace(_writer=SimpleNamespace(close=fail))
        with monkeypatch.context() as patch, pytest.warns(Notice, match="the workers are stopped"):
            patch.setattr(pool, "_result_queue", broken)
            pool.kill()
    assert worker.exitcode not in (None, 0)


@pytest.mark.slow
@pytest.mark.parametrize("when", ["compiling", "forwards", "backwards"])
def test_training_gives_the_same_policy_when_torch_cannot_compile(when, monkeypatch):
    from dmac_gym.learning import TrainingOptions, graph_learner

    def trained():
        options = TrainingOptions("controller", view="graph", horizon=12, steps=10_000)
        learner = graph_learner.GraphLearner("controller", None, options, 0)
        learner.learn(1, 0, lambda: None)
        return learner.steps, learner.weights().arrays

    def failing_backwards(step, *given):
        state, memory, cost = step(*given)
        cost.register_hook(fail)
        return state, memory, cost

    compilers = {
        "compiling": fail,
        "forwards": lambda *_, **__: fail,
        "backwards": lambda step, **_: partial(failing_backwards, step),
    }
    plain = trained()
    monkeypatch.setattr(graph_learner, "COMPILED_FROM", 0)
    monkeypatch.setattr("torch.compile", compilers[when])
    with pytest.warns(Notice, match=r"cannot compile here \(Unforeseen"):
        np.testing.assert_equal(trained(), plain)


def test_a_cached_kernel_is_dropped_once_a_file_that_it_may_include_is_newer(tmp_path, monkeypatch):
    stale, shared, fresh = (tmp_path / name for name in ("stale.nbi", "shared.py", "fresh.nbi"))
    for age, file in enumerate((stale, shared, fresh), 1):
        file.touch()
        os.utime(file, (age, age))
    monkeypatch.setattr(compiled, "SHARED", [shared])
    compiled._drop_stale(str(tmp_path))
    assert (stale.exists(), fresh.exists()) == (False, True)
