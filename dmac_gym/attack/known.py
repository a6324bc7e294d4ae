"""Some built-in disturbances as scenarios. The attack starts from the strongest, so none beats it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmac_gym._support.checks import LARGEST
from dmac_gym._support.progress import report
from dmac_gym.attack.target import BATCH_STEPS, Rated, Target
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game, ResetOptions
from dmac_gym.game.scenario import unchecked
from dmac_gym.policies.players import Player, for_scoring, make_opponent

KNOWN = ("noise", "step", "sine", "worst", "decoy", "flip", "learned-adversary")


def known_scenarios(target: Target, rng: np.random.Generator) -> Iterator[Rated]:
    """Each built-in disturbance's pushes on the highest and the lowest `a`, with their gain as played."""
    a = np.stack(target.extreme_leaks()[: max(1, BATCH_STEPS // target.node_steps)])
    power = min(target.energy / target.node_steps, LARGEST)
    game = Game(target.network, len(a), replace(target.rules, power=power, drift=0))
    game.seed(dict(enumerate(rng.integers(2**32, size=len(a)).tolist())))
    player, plant = Player(game, "controller", for_scoring(target.controller)), game.plant
    for done, name in enumerate(KNOWN):
        report(done / len(KNOWN))
        w, costs = np.empty((len(a), target.rules.horizon, a.shape[1])), np.zeros(len(a))
        try:
            for t, step in enumerate(
                play(player, make_opponent(game, "controller", name), ResetOptions(a, 0 * a))
            ):
                w[:, t] = plant.last_w
                costs += step.outcome.cost
        except StateOverflow:  # a reactive w can run away itself, which says nothing of the gain
            continue
        for leaks, pushes, cost in zip(a, w, costs, strict=True):
            if size := np.linalg.norm(pushes):
                yield Rated(cost**0.5 / size, unchecked(leaks, pushes / size))
