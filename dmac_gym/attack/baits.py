"""Baits: a push that is exactly constant or a sine for a while, and is then taken back at once.

A controller that learns what kind of push it meets will trust a bait, and pump for pushes that never come.
It stops trusting at the slightest noise, so gradients from a noisy start do not lead to baits. A node may
also be pushed so that it seems to have another leak, which misleads a controller that learns the leaks.
"""

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.attack.target import Target
from dmac_gym.game.episodes import play
from dmac_gym.game.scenario import Scenario, unchecked
from dmac_gym.game.tally import push_limit
from dmac_gym.networks.network import nearest_candidates

GENES = 12  # of each node. They are between 0 and 1, and the first node's last six hold for all nodes.
LENGTH = GENES - 1  # the gene that says how long the bait lasts
FASTEST = 0.6  # of the sines, in radians per step


def play_baits(target: Target, genes: Floats) -> tuple[Floats, Scenario]:
    """The costs and the batch of the baits that these genes, `(K, GENES, N)`, stand for."""
    network, horizon, limit = target.network, target.rules.horizon, push_limit(target.rules)
    own, shown, size, idle, frequency, phase = genes[:, :6].swapaxes(0, 1)
    lying, scale, crowd, waving, begin, length = genes[:, 6:, :1].swapaxes(0, 1)
    # Most nodes get their highest candidate, under which a mistake lasts longest.
    a, shown = nearest_candidates(
        network, network.lowest + 1.5 * np.stack([own, shown]) * (network.highest - network.lowest)
    )
    a = a if target.a is None else np.tile(target.a, (len(genes), 1))
    disguise, pushed = (shown - a) * (lying > 0.5), idle <= np.maximum(1.5 * crowd, idle.min(1)[:, None])
    size = limit * (2 * size - 1) * np.exp(2 * scale - 2) * pushed
    first = horizon * np.maximum(3 * begin - 2, 0)  # most begin with the episode, as the tasks' pushes do
    player, batch = (
        target.player(len(a)),
        target.with_errors(unchecked(a, w := np.zeros((horizon, *a.shape)))),
    )
    steps, costs = play(player, batch), np.zeros(len(a))
    level = np.zeros_like(a)  # as it would be with no flows
    for t in range(
        horizon
    ):  # a disguise depends on the levels, so each push is filled in just before its step
        bait = size * np.cos((waving > 0.6) * (FASTEST * frequency * t + 2 * np.pi * phase)) * (t >= first)
        w[t] = np.where(t < first + 1 + horizon**length, bait + disguise * player.game.plant.x, -a * level)
        level = a * level + w[t].clip(-limit, limit, out=w[t])
        costs += next(steps).outcome.cost
    return costs, batch


def mutated(genes: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Children of these genes, mostly of the first, in which a few are nudged and a few drawn again."""
    children: Floats = genes[(len(genes) * rng.random(count) ** 2).astype(int)]
    chance, nudges = rng.random(children.shape), rng.normal(0, 0.1, children.shape)
    children = np.where(chance < 0.05, rng.random(children.shape), children + nudges * (chance > 0.7))
    return children.clip(0, 1)
