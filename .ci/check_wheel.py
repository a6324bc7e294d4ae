"""Run by .ci/run, where only the wheel is installed and `dmac-gym compare` has written comparison.json."""

import json
import math
import platform
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym

import dmac_gym

rows = json.loads(Path("comparison.json").read_text())["rows"]
assert {"learned", "learned-noise"} <= {row["controller"] for row in rows if row["mean_cost"] > 0}
assert files(dmac_gym).joinpath("py.typed").is_file()
assert find_spec("torch") is None

ids = [id_ for id_, spec in gym.registry.items() if spec.namespace == "dmac_gym"]
assert ids
for id_ in ids:
    for env in (gym.make(id_), gym.make_vec(id_, 2)):
        env.reset(seed=0)
        env.action_space.seed(0)
        observation, *_, info = env.step(env.action_space.sample())
        assert observation in env.observation_space and math.isfinite(info["cost"].sum()), id_

live = dmac_gym.deploy("mpc-guarded", "tree:7", task="Mixed-v1", horizon=100)
live.step([0] * 7)
assert live.step([1, 0, 0, 0, 0, 0, 0]).any() and live.promise > 0.5
print(f"{len(ids)} environments step on Python {platform.python_version()}")
