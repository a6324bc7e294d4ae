"""A model-free recipe for the -v1 tasks: an evolution strategy, on one small policy that all edges share.

It learns from the task's returns alone. Copy this file, and score it or your variation of it with:

    dmac-gym benchmark --train evolution:learn --seeds 3 --jobs 2

Two things make it work where default PPO stalls. An episode's luck moves its return far more than a change of
policy does, so the two policies that are compared always meet the same episode. And the policy is built to
treat an edge's two ends alike, and a surplus like a shortfall, so it has little to learn.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import dmac_gym

PAIRS, GENERATIONS, SPREAD, RATE = 96, 120, 0.02, 0.03
SIGNED, UNSIGNED = 10, 7  # how many of each kind of feature the policy has


def act(weights: Any, nodes: Any, edges: Any, edge_index: Any, means: Any) -> tuple[Any, Any]:
    """A sum of signed features, each weighed by features without a sign. Leading axes are a population's."""
    source, target = nodes[..., edge_index[0], :], nodes[..., edge_index[1], :]
    slopes = edges[..., 1:3]
    means = 0.8 * (0 if means is None else means) + 0.2 * slopes  # its memory
    # The task shows most columns at a tenth of their natural size.
    drops = 5 * (source - target)[..., :4]
    signed = np.concatenate([5 * edges[..., 0:4:3], slopes, means, drops], axis=-1)
    ends = 5 * (source + target)[..., 4:6]  # how slow the two nodes are, and how near the episode's end is
    sizes = np.abs(signed[..., [0, 2, 3, 5]])
    unsigned = np.concatenate([np.ones_like(ends[..., :1]), ends, sizes], axis=-1)
    return ((unsigned @ weights) * signed).sum(axis=-1).clip(-1, 1), means


def learn(env: gym.Env[Any, Any], seed: int, generations: int = GENERATIONS) -> Any:
    task: Any = env.unwrapped
    envs, rng = gym.make_vec(task.spec, 2 * PAIRS), np.random.default_rng(seed)
    weights, momentum, squares = np.zeros((3, UNSIGNED, SIGNED))
    for generation in range(generations):
        changes = rng.standard_normal((PAIRS, *weights.shape))
        population = (weights + SPREAD * np.concatenate([changes, -changes])).astype(np.float32)
        seen, means, returns = envs.reset(seed=2 * rng.integers(2**31, size=PAIRS).tolist())[0], None, 0.0
        for _ in range(task.horizon):
            nodes, edges = task.graph(seen)
            actions, means = act(population, nodes, edges, task.edge_index, means)
            seen, rewards, *_ = envs.step(actions)
            returns += rewards
        # A return is 1 − cost/optimum. The logarithm keeps one bad episode from taking over.
        higher, lower = -np.log(1 - np.reshape(returns, (2, PAIRS)))
        gradient = np.tensordot(np.tanh(5 * (higher - lower)), changes, 1)
        momentum, squares = 0.8 * momentum + 0.2 * gradient, 0.95 * squares + 0.05 * gradient**2
        weights += RATE * (1 - generation / generations) * momentum / (np.sqrt(squares) + 1e-12)
        if (generations - generation) % 10 == 1:  # a point of the learning curve
            task.report(
                dmac_gym.graph_policy(partial(act, weights)), (generation + 1) * 2 * PAIRS * task.horizon
            )
    return dmac_gym.graph_policy(partial(act, weights))
