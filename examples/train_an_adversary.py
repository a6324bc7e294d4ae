"""Train an adversary against the paper's controller, and see how near it comes to the best attacks known.

python examples/train_an_adversary.py [steps]
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import dmac_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
adversary = PPO("MlpPolicy", gym.make("dmac_gym/Attack-v1", controller="minimax"), seed=0).learn(steps)
print(dmac_gym.benchmark_adversary(adversary, controllers="minimax"))
