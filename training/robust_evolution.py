"""A model-free recipe for a policy that is hard to attack: evolution.py, with attacked episodes replayed.

The learner sees only the task's returns. Only the attack uses gradients, which is why the policy is written
in torch. Copy this file, and score and attack it or your variation of it with:

    dmac-gym benchmark --train robust_evolution:learn --task Mixed-v1 --attack

Every so often a quick attack adds to a pool of hard episodes, and a quarter of the population replays those.
The policy also sees the slope of the levels by the highest candidates. An adversary wins by misleading the
estimates of the leaks, and this feature lets the policy stop trusting them.
"""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

import dmac_gym

PAIRS, REPLAYED, GENERATIONS, SPREAD, RATE = 96, 24, 300, 0.02, 0.01
FIRST_ATTACK, BETWEEN_ATTACKS = 30, 15  # in generations
SIGNED, UNSIGNED = 11, 7  # how many of each kind of feature the policy has


class Policy(torch.nn.Module):
    """A sum of signed features, each weighed by features without a sign. Leading axes are a population's."""

    def __init__(self, weights: Any) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor(weights, dtype=torch.float32), requires_grad=False)

    def forward(self, nodes: Tensor, edges: Tensor, edge_index: Tensor, means: Any) -> tuple[Tensor, Tensor]:
        source, target = nodes.index_select(-2, edge_index[0]), nodes.index_select(-2, edge_index[1])
        slopes, drops = edges[..., 1:3], source - target
        means = 0.2 * slopes + (0 if means is None else 0.8 * means)  # its memory
        # Each level, weighed by how slowly its node may leak. The task shows most columns at a tenth.
        above, below = (torch.sinh(10 * end[..., :1]) * 100 ** end[..., 7:8] for end in (source, target))
        wary = (above - below) * torch.exp(-10 * edges[..., 4:])
        signed = torch.cat([5 * edges[..., 0:4:3], slopes, means, 5 * drops[..., :4], wary], dim=-1)
        ends = 5 * (source + target)[..., 4:6]  # how slow the two nodes seem, and how near the end is
        sizes = signed[..., [0, 2, 3, 5]].abs()
        unsigned = torch.cat([torch.ones_like(wary), ends, sizes], dim=-1)
        return ((unsigned @ self.weights) * signed).sum(dim=-1).clip(-1, 1), means


def learn(env: gym.Env[Any, Any], seed: int, generations: int = GENERATIONS, replayed: int = REPLAYED) -> Any:
    task: Any = env.unwrapped
    envs, rng = gym.make_vec(task.spec, 2 * PAIRS), np.random.default_rng(seed)
    pool, edge_index = dmac_gym.ScenarioPool(env, seed), torch.from_numpy(task.edge_index)
    weights, momentum, squares = np.zeros((3, UNSIGNED, SIGNED))
    for generation in range(generations):
        if replayed and generation >= FIRST_ATTACK and generation % BETWEEN_ATTACKS == 0:
            pool.attack(dmac_gym.graph_policy(Policy(weights)))
        changes = rng.standard_normal((PAIRS, *weights.shape))
        population = Policy(weights + SPREAD * np.concatenate([changes, -changes]))
        # The two policies of a pair meet the same episode. With None, that is an ordinary one.
        hard = pool.draw(replayed) + [None] * (PAIRS - replayed)
        seeds = rng.integers(2**31, size=PAIRS).tolist()
        seen, means, returns = envs.reset(seed=2 * seeds, options={"scenario": 2 * hard})[0], None, 0.0
        for _ in range(task.horizon):
            actions, means = population(*task.graph(torch.from_numpy(seen)), edge_index, means)
            seen, rewards, *_ = envs.step(actions.numpy())
            returns += rewards
        pool.update(hard, (pairs := np.reshape(returns, (2, PAIRS))).mean(axis=0))
        # A return is 1 − cost/optimum. The logarithm keeps one bad episode from taking over.
        higher, lower = -np.log(1 - pairs)
        gradient = np.tensordot(np.tanh(5 * (higher - lower)), changes, 1)
        momentum, squares = 0.8 * momentum + 0.2 * gradient, 0.95 * squares + 0.05 * gradient**2
        weights += RATE * (1 - generation / generations) * momentum / (np.sqrt(squares) + 1e-12)
    return dmac_gym.graph_policy(Policy(weights))
