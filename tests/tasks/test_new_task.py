"""A new task is one file and one row of the table. This file stands in for the first."""

import sys

import numpy as np
import pytest

from dmac_gym import compare, load_policy, task_policy
from dmac_gym.envs.tasks import TaskEnv
from dmac_gym.tasks.table import TASKS, Task
from dmac_gym.tasks.units import TaskUnits


class NoiseUnits(TaskUnits):
    """Levels and flows are counted in the sensors' error."""

    bound, rests_on, size = np.inf, ("sensor_noise",), 7

    def observe(self, local, known):
        return local[..., 0] / self.rules.sensor_noise, np.full((len(local), 1), self.rules.sensor_noise)

    @staticmethod
    def recognises(observations, stamp):
        return True


def test_a_new_task_is_played_and_scored_in_its_own_units(monkeypatch):
    monkeypatch.setitem(sys.modules, "dmac_gym.tasks.new", sys.modules[__name__])
    monkeypatch.setattr("dmac_gym.tasks.new", sys.modules[__name__], raising=False)
    monkeypatch.setitem(
        TASKS,
        "New-v2",
        Task(
            {"controller": "tasks.new:NoiseUnits"}, "tasks.rewards:Reward", ("step",), {"sensor_noise": 0.5}
        ),
    )
    env = TaskEnv("New-v2")
    mine = task_policy(lambda observation: np.ones(6), env)
    for noise in (0.5, 2.0):
        other = TaskEnv("New-v2", sensor_noise=noise)
        loaded = load_policy(mine, other)
        assert (loaded is mine) == (noise == 0.5)  # otherwise it goes through the game's units
    marked, plain = compare("tree:7", [mine, lambda obs: np.full(6, 0.5)], task="New-v2", episodes=2).rows
    assert marked.mean_cost == pytest.approx(plain.mean_cost)
