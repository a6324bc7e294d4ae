"""Chooses when the leaks change.

If a leak is changed and the push makes up for it, the levels stay as they were. The controller then sees the
same episode and pays the same, so the change can be judged without playing it: by whether it lowers the
pushes' energy, or the optimum.
"""

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.rollouts import Rollout
from dmac_gym.game.scenario import Scenario, changed, leaks_by_step
from dmac_gym.game.tally import push_limit


def with_least_energy(rollout: Rollout) -> Scenario:
    """The same levels, with the candidate at each node and step that leaves the least push."""
    batch, candidates = rollout.scenario, rollout.player.game.network.candidates
    a, w = leaks_by_step(batch), batch.w.copy()
    for candidate in candidates.T:
        other = w + (a - candidate) * rollout.x
        is_less = np.abs(other) < np.abs(w)
        a, w = np.where(is_less, candidate, a), np.where(is_less, other, w)
    return changed(batch, a=a, w=w)


def with_lower_optimum(
    rollout: Rollout, optimum: Floats, d_optimum: Floats, rng: np.random.Generator
) -> Scenario:
    """The same levels, with leaks that lower each episode's `optimum`, whose gradient by `w` is given."""
    batch, network, rules = rollout.scenario, rollout.player.game.network, rollout.player.game.rules
    a, best_x = leaks_by_step(batch), np.zeros_like(rollout.x)
    best_x[1:] = (d_optimum[:-1] - a[1:] * d_optimum[1:]) / 2  # the optimum's levels make up its gradient
    slope = d_optimum * (best_x - rollout.x)  # by `a`
    other_a = np.where(slope < 0, network.highest, network.lowest)
    other_w = batch.w + (a - other_a) * rollout.x
    saving = slope * (a - other_a) * (np.abs(other_w) <= push_limit(rules))
    # The slope overrates many changes together, so each episode tries those above a share of its best one.
    chosen = saving > saving.max(axis=(0, 2))[:, None] * rng.random((len(optimum), 1)) ** 4
    tried = Innovations(network, rules, np.where(chosen, other_a, a)).optimum(
        np.where(chosen, other_w, batch.w)
    )
    chosen &= (tried[0] < optimum)[:, None]
    return changed(batch, a=np.where(chosen, other_a, a), w=np.where(chosen, other_w, batch.w))
