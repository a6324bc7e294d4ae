"""Whether a worst case would be worse over twice the steps."""

import math
from collections.abc import Iterator

import numpy as np

from dmac_gym._support.arrays import Mask
from dmac_gym.attack.neighbourhoods import neighbourhood
from dmac_gym.attack.population import LONGEST_RHYTHM
from dmac_gym.attack.search import Effort, search
from dmac_gym.attack.target import Case, Target, unit_case
from dmac_gym.game.dynamics import StateOverflow


def longer_gain(target: Target, worst: Case, effort: Effort, rng: np.random.Generator) -> float | None:
    """The gain found from `worst` over twice the steps. It is inf on overflow, None if the policy fails."""
    shares = worst.shares()
    site = neighbourhood(target, int(shares.argmax()))
    try:
        if site and site.holds(shares):
            return site.gain_on_whole(drawn_out(site.part, site.cut(worst), effort, rng, site.inner))
        return float(drawn_out(target, worst, effort, rng).gain)
    except StateOverflow:
        return math.inf
    except ValueError:  # a policy may fit only one horizon, and that must not fail the main attack
        return None


def drawn_out(
    target: Target, case: Case, effort: Effort, rng: np.random.Generator, pushed: Mask | None = None
) -> Case:
    """The worst case that a search from `case` finds over twice the target's steps."""
    longer = target.doubled()
    return search(longer, longer.strongest(_doubled_cases(case), effort.members), effort, rng, pushed)[0]


def _doubled_cases(case: Case) -> Iterator[Case]:
    """Longer starts: the signal padded with zeros, at half speed, and at half speed but still alternating."""
    signal, steps = case.signal, len(case.signal)
    slowed, signs = np.repeat(signal, 2, axis=0), (-1.0) ** np.arange(2 * steps)[:, None]
    yield unit_case(case.a, np.pad(signal, ((0, steps), (0, 0))))
    yield unit_case(case.a, slowed)
    yield unit_case(case.a, slowed * signs * np.repeat(signs[:steps], 2, axis=0))
    # Any other rhythm is kept by repeating the middle third, cut to several lengths so that one is in phase.
    third = steps // 3
    for period in range(max(1, third - LONGEST_RHYTHM + 1), third + 1):
        middle = np.tile(signal[third : third + period], (steps // period, 1))
        spliced = np.concatenate([signal[:third], middle, signal[third:]])
        yield unit_case(case.a, np.pad(spliced, ((0, 2 * steps - len(spliced)), (0, 0))))
