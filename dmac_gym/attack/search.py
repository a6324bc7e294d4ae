"""One search on one network: a population climbs, and shrinks as it settles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.progress import report
from dmac_gym.attack.drifting import with_least_energy
from dmac_gym.attack.population import Population
from dmac_gym.attack.rollouts import Rollout, cost_gradient
from dmac_gym.attack.surrogate import Surrogate
from dmac_gym.attack.target import Rated, Target
from dmac_gym.game.scenario import Scenario, unchecked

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
    starts: Sequence[Scenario],
    effort: Effort,
    rng: np.random.Generator,
    pushed: Mask | None = None,
) -> list[Rated]:
    """The last members' best forms, the highest gain first. Members beyond `starts` are drawn."""
    population, iterations = Population(target, starts, effort.members, rng, pushed), effort.iterations
    direction, rollout = cost_slopes(target, population.width), None
    done = np.cumsum([target.work(effort.members_at(each)) for each in range(iterations)])
    for iteration in range(iterations - 1):
        rollout = target.roll_out(target.at_energy(unchecked(population.a.copy(), population.w)), rollout)
        population.record(np.sqrt(rollout.cost / target.energy))
        left = iterations - 1 - iteration
        pace = 0.02 + math.sin(math.pi / 2 * left / iterations) ** 2
        with np.errstate(all="ignore"):  # an unstable controller's gradient may overflow
            population.climb(direction(rollout), pace)
        if target.drifts:  # a quarter of the members, in turn, change their leaks in place of that step
            population.adopt(with_least_energy(rollout), slice(iteration % 4, None, 4))
        if left % ROUND == 0 and iteration >= ROUND - 1:
            population.select(pace, effort.members_at(iteration))
            if len(population.width) != len(rollout.cost):
                direction = cost_slopes(target, population.width)
        report(done[iteration] / done[-1])
    population.record(target.gains(unchecked(population.a, population.w)))
    return population.best()


def cost_slopes(target: Target, width: Floats) -> Callable[[Rollout], Floats]:
    """The cost's gradient by w, by the controller's own gradients or else by a guess at them.

    `width` smooths the jumps of the estimates in each episode, as in `cost_gradient`.
    """
    if target.gradients:
        return partial(cost_gradient, width=width)
    surrogate, calls = Surrogate(target.network, len(width)), count()

    def by_surrogate(rollout: Rollout) -> Floats:
        if next(calls) % 3 == 0:
            surrogate.fit(rollout)
        return cost_gradient(rollout, lambda t, *later: surrogate.pullback(rollout.observations[t], *later))

    return by_surrogate
