"""The adversary that attacks the score: fresh searches from time to time, whose best episodes are kept.

It is not enough to improve a few attacks along with the policy. The policy learns to fend off just those,
and a fresh search then finds a far higher ratio of cost to optimum.
"""

from collections.abc import Callable

import numpy as np
import torch

from dmac_gym._support.progress import listening
from dmac_gym.attack.baits import GENES, play_baits
from dmac_gym.attack.climbing import climb
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.score_search import LATER_RATE, best_baits
from dmac_gym.attack.starts import varied, waves
from dmac_gym.attack.target import Rated, Target
from dmac_gym.attack.worst_case import make_target
from dmac_gym.evaluation.benchmark.suite import standard_network
from dmac_gym.game.scenario import Scenario, checked, joined, taken
from dmac_gym.game.tally import floor_of
from dmac_gym.learning.scores import in_training
from dmac_gym.learning.small_networks import random_network
from dmac_gym.learning.stored_attacks import Costs, StoredAttack, StoredAttacks, side_by_side
from dmac_gym.policies.policy_file import GraphWeights

BAITS_EVERY, SEARCH_EVERY = 8, 16  # updates
STARTS = 8  # a search has about so many of each kind
ITERATIONS = 60  # of a search's first climb
MOST_NODES = 30  # a larger network would take too long to attack, so small ones stand in for it
PLAYED, KEPT = 24, 1200  # attacks: in one update, and in all
WORTH_KEEPING = 2.0  # a lower ratio is easy to reach against any policy, and shows no weak spot
# Each attack above ALLOWED_RATIO adds PRICE·log(ratio ÷ ALLOWED_RATIO) to the loss. No policy can get below
# 1.7, and one that is trained towards that stops trusting steady pushes, which costs much of its score.
PRICE, ALLOWED_RATIO = 0.05, 2.1


class ScoreAttacks(StoredAttacks):
    def add_gradient(self, update: int, costs: Costs, policy: Callable[[], GraphWeights]) -> None:
        if update % BAITS_EVERY == 0 or not self.attacks:
            with listening(None):
                self._renew(policy(), climbing=update % SEARCH_EVERY == 0)
        attacks = self._drawn()
        plant, episode = side_by_side(attacks, self.rules.power)
        ratios = costs(plant, episode) / plant.units.tensor([each.limit for each in attacks])
        (PRICE * torch.nn.functional.softplus((ratios / ALLOWED_RATIO).log(), beta=30)).sum().backward()
        for each, ratio in zip(attacks, ratios.nan_to_num(1, 1).tolist(), strict=True):
            each.ratio = ratio

    def _renew(self, policy: GraphWeights, *, climbing: bool) -> None:
        """Keep the best of some fresh baits (see attack/baits.py); or, with `climbing`, of a whole search."""
        rng, network = self.rng, self.network
        if network is None or network.n_nodes > MOST_NODES:
            network = standard_network() if rng.random() < 0.5 else random_network(rng, 14, 6)
        target = make_target(network, in_training(policy), self.rules)
        found = best_baits(target, STARTS, 3, rng)
        found = self._search(target, found.scenario) if climbing else found
        ratios, batch = found.best(max(1, int(np.sum(found.harm > WORTH_KEEPING))))
        optima = Innovations(network, self.rules, batch.a).optimum(batch.w)[0]
        limits = np.maximum(optima, floor_of(network.n_nodes, self.rules)).tolist()
        for k, figures in enumerate(zip(limits, ratios.tolist(), strict=True)):
            self.attacks.append(StoredAttack(network, checked(taken(batch, k)), *figures))
        del self.attacks[:-KEPT]

    def _search(self, target: Target, baits: Scenario) -> Rated:
        """Search from these baits, from random ones, from kept attacks, and from variations of them.

        A mended weak spot often has another beside it, so weak and strong kept attacks are drawn alike.
        """
        rng, leaders = self.rng, baits
        if own := [each for each in self.attacks if each.network == target.network]:
            leaders = joined([*(own[k].scenario for k in rng.permutation(len(own))[: 2 * STARTS]), baits])
        untried = play_baits(target, rng.random((STARTS, GENES, target.network.n_nodes)))[1]
        starts = [leaders, untried, varied(target, leaders, STARTS, rng), waves(target, STARTS // 2, rng)]
        found = climb(target, joined(starts), ITERATIONS, LATER_RATE, rng).best(2 * STARTS)
        return climb(target, found.scenario, 2 * ITERATIONS, LATER_RATE, rng)

    def _drawn(self) -> list[StoredAttack]:
        """The attacks for one update, without repeats. One with a higher last ratio is drawn more often."""
        odds = 12 * np.log([each.ratio for each in self.attacks]) + self.rng.gumbel(size=len(self.attacks))
        return [self.attacks[k] for k in np.argsort(-odds)[:PLAYED]]
