"""Robust adversarial RL: a controller and an adversary take turns, each against the other's past models.

python examples/train_both_sides.py [steps]
"""

import io
import sys
from functools import partial

import gymnasium as gym
from stable_baselines3 import PPO

import dmac_gym

STEPS, TURN = 200_000, 20_480  # of each side: in all, and at a time
ORDINARY = ["noise", "step", "sine"]


def frozen(model):
    model.save(file := io.BytesIO())
    return PPO.load(file, custom_objects={"seed": None})  # loading a seed would restart torch's generator


def against_adversaries(env, seed, steps=STEPS):
    attack_env = gym.make("dmac_gym/Attack-v1", network=env.unwrapped.network)
    controller, adversary = PPO("MlpPolicy", env, seed=seed), PPO("MlpPolicy", attack_env, seed=seed)
    controllers, adversaries = [], []
    controller.learn(min(TURN, steps))
    while (left := steps - controller.num_timesteps) > 0:
        controllers.append(frozen(controller))
        attack_env.unwrapped.set_opponent(controllers)
        adversaries.append(frozen(adversary.learn(TURN, reset_num_timesteps=False)))
        # Each episode draws one of this list, so a quarter of them meet an adversary.
        env.unwrapped.set_opponent(adversaries + ORDINARY * len(adversaries))
        controller.learn(min(TURN, left), reset_num_timesteps=False)
    return controller


def plain(env, seed, steps=STEPS):
    return PPO("MlpPolicy", env, seed=seed).learn(steps)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    methods = {method.__name__: partial(method, steps=steps) for method in (against_adversaries, plain)}
    result = dmac_gym.benchmark(train=methods, tasks="Mixed-v1", attack=True)
    print(result)
