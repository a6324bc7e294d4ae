"""Some built-in disturbances as cases. The attack starts from the strongest, so none of these beats it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmac_gym._support.checks import LARGEST
from dmac_gym._support.progress import report
from dmac_gym.attack.rollouts import from_rest
from dmac_gym.attack.target import BATCH_STEPS, Case, Target
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.game import Game
from dmac_gym.policies.players import Player, for_scoring, make_opponent

KNOWN = ("noise", "step", "sine", "worst", "decoy", "flip", "learned-adversary")


def known_cases(target: Target, rng: np.random.Generator) -> Iterator[Case]:
    """Each built-in disturbance's pushes on the highest and the lowest `a`, with their gain as played."""
    a = np.stack(target.extreme_leaks()[: max(1, BATCH_STEPS // target.node_steps)])
    power = min(target.energy / target.node_steps, LARGEST)
    game = Game(target.network, len(a), replace(target.rules, power=power))
    game.seed(dict(enumerate(rng.integers(2**32, size=len(a)).tolist())))
    player, plant = Player(game, "controller", for_scoring(target.controller)), game.plant
    for done, name in enumerate(KNOWN):
        report(done / len(KNOWN))
        w, costs = np.empty((len(a), target.rules.horizon, a.shape[1])), np.zeros(len(a))
        try:
            for t, step in enumerate(from_rest(player, a, make_opponent(game, "controller", name))):
                w[:, t] = plant.last_w
                costs += step.outcome.cost
        except StateOverflow:  # a reactive w can run away itself, which says nothing of the gain
            continue
        for leaks, pushes, cost in zip(a, w, costs, strict=True):
            if size := np.linalg.norm(pushes):
                yield Case(leaks, pushes / size, cost**0.5 / size)
