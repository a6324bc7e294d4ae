"""Whether a worst case would be worse over twice the steps."""

import math
from collections.abc import Iterator

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.attack.neighbourhoods import neighbourhood
from dmac_gym.attack.population import LONGEST_RHYTHM
from dmac_gym.attack.search import Effort, search
from dmac_gym.attack.target import Rated, Target, at_unit_energy, shares_of
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.scenario import Scenario, leaks_of, unchecked


def longer_gain(target: Target, worst: Scenario, effort: Effort, rng: np.random.Generator) -> float | None:
    """The gain found from `worst` over twice the steps. It is inf on overflow, None if the policy fails."""
    shares = shares_of(worst)
    site = neighbourhood(target, int(shares.argmax()))
    try:
        if site and site.holds(shares):
            return site.gain_on_whole(drawn_out(site.part, site.cut(worst), effort, rng, site.inner).scenario)
        return float(drawn_out(target, worst, effort, rng).harm)
    except StateOverflow:
        return math.inf
    except ValueError:  # a policy may fit only one horizon, and that must not fail the main attack
        return None


def drawn_out(
    target: Target, start: Scenario, effort: Effort, rng: np.random.Generator, pushed: Mask | None = None
) -> Rated:
    """The worst case that a search from `start` finds over twice the target's steps."""
    longer = target.doubled()
    starts = [each.scenario for each in longer.strongest(_doubled(start), effort.members)]
    return search(longer, starts, effort, rng, pushed)[0]


def retimed(scenario: Scenario, rows: Ints, steps: int, signs: Floats | float = 1.0) -> Scenario:
    """At unit energy, with these rows of the scenario in turn, and then no pushes up to `steps`."""
    a, rest = leaks_of(scenario), (0, steps - len(rows))
    a = a if len(a) == 1 else a[np.pad(rows, rest, "edge")]
    return at_unit_energy(unchecked(a, np.pad(scenario.w[rows] * signs, (rest, (0, 0)))))


def _doubled(scenario: Scenario) -> Iterator[Scenario]:
    """Longer starts: the same followed by rest, at half speed, and at half speed but still alternating."""
    rows = np.arange(steps := len(scenario.w))
    slowed = rows.repeat(2)
    yield retimed(scenario, rows, 2 * steps)
    yield retimed(scenario, slowed, 2 * steps)
    yield retimed(scenario, slowed, 2 * steps, (-1.0) ** (np.arange(2 * steps) + slowed)[:, None])
    # Any other rhythm is kept by repeating the middle third, cut to several lengths so that one is in phase.
    third = steps // 3
    for period in range(max(1, third - LONGEST_RHYTHM + 1), third + 1):
        middle = np.tile(rows[third : third + period], steps // period)
        yield retimed(scenario, np.concatenate([rows[:third], middle, rows[third:]]), 2 * steps)
