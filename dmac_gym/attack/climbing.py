"""Raises the ratio of each episode in a batch, by following its gradient."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dmac_gym._support.arrays import Floats
from dmac_gym._support.progress import report
from dmac_gym.attack.drifting import with_lower_optimum
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.search import cost_slopes
from dmac_gym.attack.target import Rated, Target
from dmac_gym.game.scenario import Scenario, changed, leaks_by_step, leaks_of
from dmac_gym.game.tally import floor_of, push_limit, ratio_of

GENTLEST = 0.15  # the least share of the rate that an episode gets
SMOOTHING = 1.5  # a width in steps
DRIFT_EVERY = 6  # iterations between changes to the leaks


def climb(
    target: Target, start: Scenario, iterations: int, rate: float, rng: np.random.Generator, wary: bool = True
) -> Rated:
    """The best form that each episode takes under Adam, on its ratio's logarithm by its innovations.

    `rate` is a share of the largest push. A bait works only while it is exact, so if `wary`, some episodes
    leave their first steps as they are, and some move in small or smooth steps.
    """
    network, rules, (horizon, count, _) = target.network, target.rules, start.w.shape
    limit, floor = push_limit(rules), floor_of(network.n_nodes, rules)
    # Episodes differ in how far they smooth the estimator's jumps.
    slopes = cost_slopes(target, np.geomspace(0.02, 0.5, 99)[rng.integers(99, size=count)])
    best_a = leaks_by_step(start) if target.drifts else leaks_of(start).copy()
    space, best_w, best = Innovations(network, rules, best_a), start.w.clip(-limit, limit), np.zeros(count)
    v, (momentum, squares), rollout = space.of(best_w), np.zeros((2, *best_w.shape)), None
    moves = np.arange(horizon)[:, None, None] >= horizon ** rng.uniform(-2, 0.8, (count, 1)) // 1
    rates, smooth = rate * limit * GENTLEST ** rng.random((count, 1)), rng.random((count, 1)) < 0.5
    if not wary:
        moves[:], rates[:] = True, rate * limit

    def smoothed(values: Floats) -> Floats:
        return np.where(smooth, gaussian_filter1d(values, SMOOTHING, axis=0), values) if wary else values

    for done in range(1, iterations + 1):
        free = space.unclipped(v)
        w = free.clip(-limit, limit)
        rollout, (optimum, d_optimum) = (
            target.roll_out(changed(start, a=space.a[: len(best_a)], w=w), rollout),
            space.optimum(w),
        )
        ratio = ratio_of(rollout.cost, optimum, network.n_nodes, rules)
        better = ratio > best
        best[better], best_w[:, better] = ratio[better], w[:, better]
        best_a[:, better] = rollout.scenario.a[:, better]
        report(done / iterations)
        if done == iterations:
            break
        if target.drifts and done % DRIFT_EVERY == 1:
            drifted = with_lower_optimum(rollout, optimum, d_optimum, rng)
            space = Innovations(network, rules, drifted.a)
            v = space.of(drifted.w)
            continue
        with np.errstate(all="ignore"):  # an unstable controller's gradient may overflow
            by_optimum = d_optimum * ((optimum > floor) / np.maximum(optimum, floor))[:, None]
            d_w = np.nan_to_num(slopes(rollout) / rollout.cost[:, None] - by_optimum, posinf=0, neginf=0)
        d_v = space.by_innovations(d_w * ((free == w) | (d_w * w < 0)))  # clipped pushes move only inwards
        d_v = smoothed(d_v * moves)
        momentum += 0.1 * (d_v - momentum)
        squares += 0.01 * (d_v**2 - squares)
        step = momentum / (1 - 0.9**done) / (np.sqrt(squares / (1 - 0.99**done)) + 1e-30)
        v += rates * (1 - done / iterations) * smoothed(step) * moves
    return Rated(best, changed(start, a=best_a, w=best_w))
