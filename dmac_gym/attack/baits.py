"""Baits: a push that is exactly constant or a sine for a while, and is then taken back at once.

A controller that learns what kind of push it meets will trust a bait, and pump for pushes that never come.
It stops trusting at the slightest noise, so gradients from a noisy start do not lead to baits.
"""

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.attack.target import Target
from dmac_gym.game.tally import push_limit
from dmac_gym.networks.network import nearest_candidates

GENES = 10  # of each node. They are between 0 and 1, and the first node's last five hold for all nodes.
LENGTH = GENES - 1  # the gene that says how long the bait lasts
FASTEST = 0.6  # of the sines, in radians per step


def baits_of(target: Target, genes: Floats) -> tuple[Floats, Floats]:
    """The leaks and the pushes that these genes, `(K, GENES, N)`, stand for."""
    network, horizon, limit = target.network, target.rules.horizon, push_limit(target.rules)
    leak, size, idle, frequency, phase = genes[:, :5].swapaxes(0, 1)
    scale, crowd, waving, begin, length = genes[:, 5:, :1].swapaxes(0, 1)
    a = np.tile(target.extreme_leaks()[0], (len(genes), 1))
    if target.a is None:  # most nodes keep their highest candidate, under which a mistake lasts longest
        a = nearest_candidates(network, network.lowest + 2 * leak * (network.highest - network.lowest))
    size = (
        limit
        * (2 * size - 1)
        * np.exp(2 * scale - 2)
        * (idle <= np.maximum(1.5 * crowd, idle.min(1)[:, None]))
    )
    first = horizon * np.maximum(3 * begin - 2, 0)  # most begin with the episode, as the tasks' pushes do
    last = first + 1 + (horizon / 2) ** length
    w, level = np.zeros((horizon, *a.shape)), np.zeros_like(a)  # the level is that with no flows
    for t, pushes in enumerate(w):
        bait = size * np.cos((waving > 0.6) * (FASTEST * frequency * t + 2 * np.pi * phase))
        pushes += np.where(t < last, bait * (t >= first), np.clip(-a * level, -limit, limit))
        level = a * level + pushes
    return a, w


def mutated(genes: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Children of these genes, mostly of the first, in which a few are nudged and a few drawn again."""
    children = genes[(len(genes) * rng.random(count) ** 2).astype(int)]
    chance, nudges = rng.random(children.shape), rng.normal(0, 0.1, children.shape)
    return np.where(chance < 0.05, rng.random(children.shape), children + nudges * (chance > 0.7)).clip(0, 1)
