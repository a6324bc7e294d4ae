"""A recipe for the -v1 tasks with Stable-Baselines3: PPO, on one small policy that all edges share.

Copy this file, and score it or your variation of it with:

    dmac-gym benchmark --train edge_ppo:learn --task Mixed-v1 --seeds 3

Two things take it past `damped`. An episode's luck moves the rewards far more than exploring does, so each
episode is played twice, with opposite exploration, and each play is paid for how much better it did than the
other. That takes the place of PPO's critic. And the policy is built to treat an edge's two ends alike, and a
surplus like a shortfall, so it has little to learn.

`learn_robust` also makes the policy hard to attack. Every so often a quick attack adds to a pool of hard
episodes, and some of the pairs replay those. Add --attack to see its worst score.

A saved model needs the classes below, so to score its .zip, put this file's folder on PYTHONPATH.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from dmac_gym import ScenarioPool
from dmac_gym.learning import EdgeVecEnv

PAIRS, STEPS, RATE = 16, 500_000, 0.01  # a step is one of the whole network
SIGNED, UNSIGNED, HIDDEN = 8, 9, 16
ROBUST_STEPS, ROBUST_RATE = 2_000_000, 0.003
REPLAYED, BETWEEN_ATTACKS = 8, 16  # the pairs that replay, and the episodes from one attack to the next


class Pairs(EdgeVecEnv):
    """The second half of the copies repeats the episodes of the first."""

    def seed(self, seed: Any = None) -> Any:
        return super().seed(2 * np.random.default_rng(seed).integers(2**31, size=PAIRS).tolist())

    def step_wait(self) -> Any:
        seen, self.unpaired, ended, infos = super().step_wait()
        return seen, self.unpaired - np.roll(self.unpaired, self.num_envs // 2), ended, infos


class Replaying(Pairs):
    """The first pairs play scenarios from a pool, and tell it their returns. It needs the "team" reward."""

    def __init__(self, pool: ScenarioPool, **options: Any) -> None:
        super().__init__(**options)
        self.pool = pool

    def reset(self) -> Any:
        self.hard, self.returns = self.pool.draw(REPLAYED) + [None] * (PAIRS - REPLAYED), np.zeros(2 * PAIRS)
        self.set_options({"scenario": 2 * self.hard})
        return super().reset()

    def step_wait(self) -> Any:
        seen, rewards, ended, infos = super().step_wait()
        self.returns += self.unpaired[:: self.network.n_edges]
        if ended.all():
            self.pool.update(self.hard, self.returns.reshape(2, PAIRS).mean(axis=0))
            seen = self.reset()
        return seen, rewards, ended, infos


class Mirrored(ActorCriticPolicy):
    """The second half of a batch explores in the opposite direction to the first. Every value is 0."""

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        actions = distribution.mode()
        if not deterministic:
            noise = self.log_std.exp() * torch.randn_like(actions[: len(obs) // 2])
            actions = actions + torch.cat([noise, -noise])
        return actions, torch.zeros_like(actions), distribution.log_prob(actions)


class Features(BaseFeaturesExtractor):
    """Signed features, each weighed by a small network of features without a sign."""

    def __init__(self, space: Any, wary: bool = False) -> None:
        super().__init__(space, SIGNED + wary)
        self.wary = wary
        self.weights = nn.Sequential(nn.Linear(UNSIGNED, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, SIGNED + wary))

    def forward(self, seen: Tensor) -> Tensor:
        source, target, edge = seen.split([13, 13, 5], dim=1)
        # The task shows most columns at a tenth of their natural size.
        signed = torch.cat([5 * edge[:, 0:4:3], edge[:, 1:3], 5 * (source - target)[:, :4]], dim=1)
        if self.wary:  # the slope by the highest candidates, so that it need not trust the estimates
            above, below = (torch.sinh(10 * end[:, :1]) * 100 ** end[:, 7:8] for end in (source, target))
            signed = torch.cat([signed, (above - below) * torch.exp(-10 * edge[:, 4:])], dim=1)
        ends = 5 * (source + target)[:, 4:6]  # how slow the two nodes are, and how near the episode's end is
        sizes, agreements = signed[:, [0, 2, 3]].abs(), signed[:, [0, 0, 2]] * signed[:, [2, 3, 3]]
        weights: Tensor = self.weights(torch.cat([ends, 5 * edge[:, 4:], sizes, agreements], dim=1))
        return signed * weights


def learn(env: Any, seed: int, steps: int = STEPS, reward: str = "ends", robust: bool = False) -> PPO:
    pool, options = ScenarioPool(env, seed), {"copies": 2 * PAIRS, "reward": reward, **env.spec.kwargs}
    envs, rate = (Replaying(pool, **options), ROBUST_RATE) if robust else (Pairs(**options), RATE)
    features = {"features_extractor_class": Features, "features_extractor_kwargs": {"wary": robust}}
    log_std = -2.2 if robust else -1.5  # exploring stirs the levels, and so spoils a replayed attack
    model = PPO(
        Mirrored,
        envs,
        learning_rate=lambda left: rate * max(left, 0),  # the last rollout overshoots the end
        n_steps=envs.horizon,
        batch_size=envs.horizon * envs.num_envs // 4,
        n_epochs=2,
        gae_lambda=1,
        vf_coef=0,
        policy_kwargs=features | {"net_arch": [], "log_std_init": log_std},
        seed=seed,
        device="cpu",
    )

    def report() -> None:  # a point of the learning curve
        env.unwrapped.report(model, model.num_timesteps // env.unwrapped.network.n_edges)

    def after_step(*_: Any) -> bool:
        if model.num_timesteps // envs.num_envs % (BETWEEN_ATTACKS * envs.horizon) == 1:
            report()
            if robust and model.num_timesteps > envs.num_envs:
                pool.attack(model)
        return True

    model.learn(steps * env.unwrapped.network.n_edges, after_step)
    report()
    return model


def learn_robust(env: Any, seed: int, steps: int = ROBUST_STEPS) -> PPO:
    return learn(env, seed, steps, "team", robust=True)
