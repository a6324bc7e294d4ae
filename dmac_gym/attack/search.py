"""One search on one network: a population climbs, and shrinks as it settles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.progress import report
from dmac_gym.attack.population import Population
from dmac_gym.attack.rollouts import Tape, cost_gradient
from dmac_gym.attack.surrogate import Surrogate
from dmac_gym.attack.target import Case, Target
from dmac_gym.policies.players import Player

ROUND = 10  # iterations between selections
SURVIVORS = 0.25  # the share of the members that is left at the end
FEWEST = 4


@dataclass(frozen=True)
class Effort:
    members: int
    iterations: int

    def members_at(self, iteration: int) -> int:
        shrunk: int = round(self.members * SURVIVORS ** (iteration / self.iterations))
        return max(min(self.members, FEWEST), shrunk)

    def work(self, target: Target) -> float:
        """In the units of `Target.work`. A gradient costs a little more than the episodes themselves."""
        return (2.5 * self.iterations - 1.5) * target.work(self.members_at(self.iterations // 2))


def members_for(target: Target) -> int:
    """The population's size. Small problems get many members, which add little to a step's fixed cost."""
    return int(np.clip(1650 / target.node_steps**0.55, FEWEST, 48))


def search(
    target: Target,
    starts: Sequence[Case],
    effort: Effort,
    rng: np.random.Generator,
    pushed: Mask | None = None,
) -> list[Case]:
    """The last members' best cases, the highest gain first. Members beyond `starts` are drawn."""
    population, iterations = Population(target, starts, effort.members, rng, pushed), effort.iterations
    player = target.player(effort.members)
    direction = cost_slopes(player, population.width, target.gradients)
    done = np.cumsum([target.work(effort.members_at(each)) for each in range(iterations)])
    for iteration in range(iterations - 1):
        tape, gains = target.play(player, population.a, population.w)
        population.record(gains)
        left = iterations - 1 - iteration
        pace = 0.02 + math.sin(math.pi / 2 * left / iterations) ** 2
        with np.errstate(all="ignore"):  # an unstable controller's gradient may overflow
            population.climb(direction(tape), pace)
        if left % ROUND == 0 and iteration >= ROUND - 1:
            population.select(pace, effort.members_at(iteration))
            if len(population.a) != player.game.plant.copies:
                player = target.player(len(population.a))
                direction = cost_slopes(player, population.width, target.gradients)
        report(done[iteration] / done[-1])
    population.record(target.gains(player, population.a, population.w))
    return population.best_cases()


def cost_slopes(player: Player, width: Floats, gradients: bool) -> Callable[[Tape], Floats]:
    """The cost's gradient by w, by the controller's own `gradients` or else by a guess at them.

    `width` smooths the jumps of the estimates, as in `cost_gradient`.
    """
    if gradients:
        return lambda tape: cost_gradient(tape, player.pullback, width)
    surrogate, calls = Surrogate(player.game.network, player.game.plant.copies), count()

    def by_surrogate(tape: Tape) -> Floats:
        if next(calls) % 3 == 0:
            surrogate.fit(tape)
        return cost_gradient(tape, surrogate.pullback)

    return by_surrogate
