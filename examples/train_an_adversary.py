"""Train an adversary against the paper's controller, and see how near it comes to the worst case.

python examples/train_an_adversary.py [steps]
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import dmac_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
adversary = PPO("MlpPolicy", gym.make("dmac_gym/Attack-v0", controller="minimax"), seed=0).learn(steps)
result = dmac_gym.compare("tree:7", "minimax", {"noise": "noise", "step": "step", "trained": adversary})
for row in result.rows:
    print(f"{row.disturbance}: a gain of {row.gain:.2f}")
print(f"No controller's worst case is below {result.bounds.lower_bound:.2f}.")
