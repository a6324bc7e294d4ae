"""Train Stable-Baselines3's default PPO on a plant whose pumps are slow, and score it.

python examples/train_on_a_task.py [steps]
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import dmac_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
model = PPO("MlpPolicy", gym.make("dmac_gym/Delay-v1"), seed=0).learn(steps)
print(dmac_gym.benchmark(model, tasks="Delay-v1"))
