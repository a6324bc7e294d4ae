"""A model-free recipe for Attack-v1: an evolution strategy, on one small policy that all nodes share.

It learns from the task's returns alone. Copy this file, and score it or your variation of it with:

    dmac-gym benchmark-adversary --train evolution_adversary:learn --seeds 3 --jobs 2

The two policies that are compared always meet the same leaks, which matter more than a change of policy does.
And the search begins from the best of many random policies, since doing little does no harm at all, and gives
it nothing to follow.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import dmac_gym

PAIRS, GENERATIONS, SPREAD, RATE = 48, 200, 0.08, 0.06
SIGNED, UNSIGNED = 11, 7  # how many of each kind of feature the policy has


def act(weights: Any, nodes: Any, edges: Any, edge_index: Any, state: Any) -> tuple[Any, Any]:
    """A sum of signed features, each weighed by features without a sign. Leading axes are a population's."""
    one = np.ones_like(nodes[..., :1])
    signed = np.concatenate(
        [nodes[..., :4], nodes[..., 6:12], one], axis=-1
    )  # amounts, and the clock's waves
    # How slow the node is, is thought to be and could be; the time and the optimum so far; the level's size.
    unsigned = np.concatenate(
        [one, 2 * nodes[..., [4, 5, 16]], nodes[..., [12, 14]], abs(nodes[..., :1])], -1
    )
    return np.tanh(((unsigned @ weights) * signed).sum(axis=-1)), None


def learn(env: gym.Env[Any, Any], seed: int, generations: int = GENERATIONS) -> Any:
    task: Any = env.unwrapped
    envs, rng = gym.make_vec(task.spec, 2 * PAIRS), np.random.default_rng(seed)

    def harm(population: Any, seeds: Any) -> Any:
        seen, returns = envs.reset(seed=seeds)[0], 0.0
        for _ in range(task.horizon):
            nodes, edges = task.graph(seen)
            seen, rewards, *_ = envs.step(act(population.astype(np.float32), nodes, edges, None, None)[0])
            returns += rewards
        return np.log1p(returns)  # a return is the ratio less 1

    first = rng.normal(0, 0.2, (2 * PAIRS, UNSIGNED, SIGNED))
    tried = [harm(first, [draw] * len(first)) for draw in rng.integers(2**31, size=4).tolist()]
    weights = first[np.sum(tried, axis=0).argmax()]
    momentum, squares = np.zeros((2, *weights.shape))
    for generation in range(generations):
        changes = rng.standard_normal((PAIRS, *weights.shape))
        population = weights + SPREAD * np.concatenate([changes, -changes])
        higher, lower = harm(population, 2 * rng.integers(2**31, size=PAIRS).tolist()).reshape(2, PAIRS)
        gradient = np.tensordot(higher - lower, changes, 1) / (np.std(higher - lower) + 1e-12)
        momentum, squares = 0.8 * momentum + 0.2 * gradient, 0.95 * squares + 0.05 * gradient**2
        weights += RATE * (1 - generation / generations) * momentum / (np.sqrt(squares) + 1e-12)
        if (generations - generation) % 10 == 1:  # a point of the learning curve
            steps = (len(tried) + generation + 1) * 2 * PAIRS * task.horizon
            task.report(dmac_gym.graph_policy(partial(act, weights), side="adversary"), steps)
    return dmac_gym.graph_policy(partial(act, weights), side="adversary")
