"""Train one small policy that every edge shares, and score it on a far larger network.

pip install supersuit
python examples/agent_per_edge.py [steps]
"""

import sys

import supersuit
from stable_baselines3 import PPO

import dmac_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 120_000
agents = supersuit.pettingzoo_env_to_vec_env_v1(dmac_gym.envs.edge_env("tree:15", task="Noise"))
env = supersuit.concat_vec_envs_v1(agents, 1, base_class="stable_baselines3")
model = PPO("MlpPolicy", env, n_steps=256).learn(steps)  # each step of the network is one for every edge
for result in dmac_gym.compare(["tree:15", "grid:10x10"], ["minimax", "zero", model, "lqr"], task="Noise"):
    print(result)
