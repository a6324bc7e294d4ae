"""The PettingZoo environments' info at a reset, as other libraries read it."""

import copy

import numpy as np
import pytest
from supersuit import clip_actions_v0, flatten_v0, pettingzoo_env_to_vec_env_v1

from dmac_gym.envs import edge_env, game_env


@pytest.mark.parametrize("make", [edge_env, game_env])
def test_every_reset_has_the_items_that_torchrl_will_keep_of_a_step(make):
    env = make("path:3", horizon=1)
    for seed in (0, None):
        first = env.reset(seed=seed)[1]
        infos = env.step({agent: np.ones(env.action_space(agent).shape) for agent in env.agents})[4]
        for agent, info in infos.items():
            for read in (first, copy.deepcopy(first)):
                assert dict(read[agent].items()) == dict.fromkeys(info, 0) == {"cost": 0, "energy": 0}


@pytest.mark.parametrize("wrap", [lambda env: env, flatten_v0, clip_actions_v0])
def test_supersuit_reports_every_steps_cost_over_several_episodes(wrap):
    plain, flows = edge_env("path:3", horizon=2), np.ones((2, 1), np.float32)
    vector = pettingzoo_env_to_vec_env_v1(wrap(edge_env("path:3", horizon=2)))
    vector.reset(seed=0), plain.reset(seed=0)
    for _ in range(6):
        info = vector.step(flows)[4][0]
        assert plain.step(dict(zip(plain.agents, flows, strict=True)))[4]["edge_0"].items() <= info.items()
        if not plain.agents:
            plain.reset()
