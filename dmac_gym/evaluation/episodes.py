"""Plays a controller against a disturbance over seeded episodes from rest, and keeps only their sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.progress import report
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.disturbances.mixed import Clipped
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game, ResetOptions
from dmac_gym.game.rules import Rules
from dmac_gym.game.tally import OPTIMUM, push_limit
from dmac_gym.networks import Network
from dmac_gym.policies.doubts import checked_figures, repeats
from dmac_gym.policies.players import Player, for_scoring, make_opponent
from dmac_gym.policies.sources import Source
from dmac_gym.theory.hindsight import TOLERANCE, plan_in_units

BATCH_NODES = 16_384  # so that a step stays in the cache
BATCH_EPISODES = 64
EPISODES_PER_SEED = 2**32  # so that two seeds share no episode

# Plain JSON: "diverged", and unless the state overflowed, each episode's "cost" and "energy". A user's policy
# also has the "replays" of some episodes on their own, and any of `MARKS` that were seen.
Figures: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Episodes:
    network: Network
    rules: Rules  # from rest, and with the plain cost
    count: int
    seed: int
    on_score: bool = False  # if so, pushes are clipped, and the figures also have each "optimum" and "w"
    between: bool = False  # if so, each true `a` is uniform from its node's lowest candidate to its highest

    def figures(self, controller: Source, disturbance: Source) -> Figures:
        """The figures of every episode, as they are when each one is played alone."""
        if controller.kind == "optimum":
            return self._optimum(disturbance)
        played = partial(self._played, controller, disturbance)
        if controller.is_users or disturbance.is_users:
            return checked_figures(played, self.count, self._batch_size)
        return played(range(self.count), self._batch_size)

    def repeats(self, controller: Source, disturbance: Source, replays: Sequence[Any]) -> bool:
        return repeats(partial(self._played, controller, disturbance), replays)

    def first_leaks(self) -> Floats:
        """`(count, N)`: each episode's true `a` at its start."""
        return np.concatenate([game.plant.a for game in self._begun(None)])

    def pushes(self, disturbance: Source) -> Iterator[Floats | None]:
        """Each episode's `(horizon, N)`, or None where they react to the controller."""
        for game in self._begun(disturbance):
            yield from (each.w if each else None for each in map(game.foresee, game.all_copies.tolist()))

    @property
    def _batch_size(self) -> int:
        return min(BATCH_EPISODES, max(1, BATCH_NODES // self.network.n_nodes))

    def _games(self, numbers: Sequence[int], size: int) -> Iterator[Game]:
        """These episodes, `size` at a time, seeded and ready for their reset."""
        for first in range(0, len(numbers), size):
            batch = numbers[first : first + size]
            game = Game(self.network, len(batch), self.rules)
            game.seed({k: self.seed * EPISODES_PER_SEED + number for k, number in enumerate(batch)})
            yield game

    def _begun(self, disturbance: Source | None) -> Iterator[Game]:
        for game in self._games(range(self.count), self._batch_size):
            pushes = None if disturbance is None else _from_rest(game, disturbance)
            game.reset(game.all_copies, ResetOptions(between=self.between), pushes)
            yield game

    def _played(self, controller: Source, disturbance: Source, numbers: Sequence[int], size: int) -> Figures:
        found: Figures = {"diverged": False, "cost": [], "energy": []}
        for game in self._games(numbers, size):
            pushes = _from_rest(game, for_scoring(disturbance), self.on_score)
            if self.on_score:
                pushes, tally = Clipped(pushes, push_limit(self.rules)), game.keep_tally()
            player, copies = Player(game, "controller", for_scoring(controller)), game.plant.copies
            cost, energy = np.zeros((2, copies))
            try:
                for t, step in enumerate(play(player, pushes, ResetOptions(between=self.between))):
                    cost += step.outcome.cost
                    energy += step.outcome.energy
                    report((len(found["cost"]) + copies * (t + 1) / self.rules.horizon) / len(numbers))
            except StateOverflow:
                return {"diverged": True}
            found["cost"] += cost.tolist()
            found["energy"] += energy.tolist()
            if isinstance(pushes, Clipped):
                if game.plant.scripted.any():
                    raise ValueError("a scenario brings its own leaks, and here they are drawn; give its w")
                found["optimum"] = found.get("optimum", []) + tally.figures[:, OPTIMUM].tolist()
                found["w"] = found.get("w", []) + np.swapaxes(pushes.played, 0, 1).tolist()
            found |= {"told_truth": True} if player.context.truths_read else {}
        return found

    def _optimum(self, disturbance: Source) -> Figures:
        """No figures if the disturbance is reactive: then there is no one w to know in advance."""
        rules, costs, energies = self.rules, [], []
        for game in self._begun(disturbance):
            game.require_room_to_plan(kept=0)
            for k in game.all_copies.tolist():
                if (episode := game.foresee(k)) is None:
                    return {"diverged": False}
                a, w = episode.a, episode.w
                costs.append(
                    plan_in_units(self.network, a, w, min(rules.delay, len(w)), rules.limit, TOLERANCE)[0]
                )
                energies.append(float(np.vdot(w, w)))
                report(len(costs) / self.count)
        return {"diverged": False, "cost": costs, "energy": energies}


def _from_rest(game: Game, disturbance: Source, boxed: bool = False) -> Mover:
    if not (pushes := make_opponent(game, "controller", disturbance, boxed=boxed)).from_rest:
        raise ValueError(
            f"{disturbance.name} has an x0, and scores are from rest; leave it out, or use replay"
        )
    return pushes
