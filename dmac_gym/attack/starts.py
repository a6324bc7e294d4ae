"""The episodes that the search for the worst score starts from: random waves, and mutants of its leaders."""

import numpy as np

from dmac_gym.attack.target import Target
from dmac_gym.game.scenario import Scenario, changed, leaks_of, taken, unchecked
from dmac_gym.game.tally import push_limit

FREQUENCIES = (0.03, 0.15, 0.3, 0.3, 1.0, 3.0)  # in radians per step


def waves(target: Target, count: int, rng: np.random.Generator) -> Scenario:
    """A batch of waves of some frequency and size, in a random shape over the nodes, on random leaks."""
    network, steps = target.network, np.arange(target.rules.horizon)[:, None, None]
    a = np.tile(target.extreme_leaks()[0], (count, 1))
    if target.a is None:
        drawn = np.take_along_axis(network.candidates.T, rng.integers(network.n_candidates, size=a.shape), 0)
        a = np.where(rng.random(a.shape) < rng.choice([0, 0.5, 1, 1], (count, 1)), drawn, a)
        a[1::8] = network.lowest
    wave = np.cos(steps * rng.choice(FREQUENCIES, (count, 1)) + rng.uniform(0, 2 * np.pi, (count, 1)))
    shape = wave * rng.standard_normal(a.shape) + 0.2 * rng.standard_normal((len(steps), *a.shape))
    w = push_limit(target.rules) * rng.choice([0.1, 0.3, 1], (count, 1)) * shape
    if target.drifts:  # each takes another's leaks from a random step on, which may be past the end
        a = np.where(steps < rng.integers(2 * len(steps), size=(count, 1)), a, np.roll(a, 1, axis=0))
    return target.with_errors(unchecked(a, w))


def varied(target: Target, leaders: Scenario, count: int, rng: np.random.Generator) -> Scenario:
    """Mutants of the leaders: shifted in time, scaled, spliced or added to a wave, some with other leaks."""
    choices = leaders.w.shape[1]
    mutants, fresh = taken(leaders, (choices * rng.random(count) ** 2).astype(int)), waves(target, count, rng)
    redrawn = rng.random(fresh.w.shape[1:]) < rng.choice([0, 0.3], (count, 1))
    a = np.where(redrawn, leaks_of(fresh), leaks_of(mutants))
    for leaks, pushes, wave in zip(*(each.swapaxes(0, 1) for each in (a, mutants.w, fresh.w)), strict=True):
        match rng.integers(4):
            case 0:
                shift = round(rng.uniform(-0.3, 0.3) * len(pushes))
                leaks[:], pushes[:] = np.roll(leaks, shift, axis=0), np.roll(pushes, shift, axis=0)
            case 1:
                pushes *= rng.choice([0.5, 2])
            case 2:
                join = rng.integers(len(pushes))
                pushes[join:] = leaders.w[join:, rng.integers(choices)]
            case _:
                pushes += 0.7 * pushes.std() / wave.std() * wave
    return changed(mutants, a=a)
