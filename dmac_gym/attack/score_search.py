"""The search for the leaks and the pushes that give a controller its highest ratio of cost to optimum."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dmac_gym._support.arrays import Floats
from dmac_gym._support.memory import require_memory
from dmac_gym._support.progress import listening, part, report
from dmac_gym.attack.baits import GENES, LENGTH, mutated, play_baits
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.rollouts import replayed_cost, roll_out
from dmac_gym.attack.search import cost_slopes
from dmac_gym.attack.target import Target
from dmac_gym.game.tally import floor_of, push_limit, ratio_of
from dmac_gym.theory.hindsight import hindsight_cost

STARTS = 64  # on up to 700 node-steps; a larger problem has fewer
ITERATIONS = {"gradient": 360, "black box": 600}
BROOD = 24  # baits that are tried in each generation, for each one that is kept
ROUND = 60  # iterations between selections
FREQUENCIES = (0.03, 0.15, 0.3, 0.3, 1.0, 3.0)  # of the starts, in radians per step
FIRST_RATE, LATER_RATE, LAST_RATE = 0.15, 0.08, 0.03  # Adam's, as shares of the largest push
GENTLEST, SMOOTHING = 0.15, 1.5  # the least share of that rate that an episode gets; and a width in steps


class Pushed(NamedTuple):
    """K episodes."""

    ratio: Floats  # (K,); 0 until it is played
    a: Floats  # (K, N)
    w: Floats  # (T, K, N)

    def best(self, count: int) -> "Pushed":
        order = np.argsort(-self.ratio, kind="stable")[:count]
        return Pushed(self.ratio[order], self.a[order], self.w[:, order])


def joined(*parts: Pushed) -> Pushed:
    ratios, a, w = zip(*parts, strict=True)
    return Pushed(np.concatenate(ratios), np.concatenate(a), np.concatenate(w, axis=1))


def search_ratio(
    target: Target,
    seed: int,
    iterations: int | None = None,
    starts: int | None = None,
    known: Pushed | None = None,
) -> Pushed:
    """The last round's episodes, the highest ratio first. Any that are `known` join its starts."""
    rng, iterations = np.random.default_rng(seed), iterations or ITERATIONS[target.method]
    starts = starts or int(np.clip(STARTS * math.sqrt(700 / target.node_steps), 8, STARTS))
    held = 24 * starts * target.node_steps * target.network.n_nodes
    require_memory(held, "an attack on the score", "use a shorter horizon or a smaller network")
    rounds, share = max(3, iterations // ROUND), max(1, starts // 8)
    steps = math.ceil(iterations / rounds)
    found = joined(waves(target, starts, rng), *([known] if known else []))
    for done in range(rounds):
        rate = FIRST_RATE if done == 0 else LATER_RATE
        if done == rounds - 1:
            found, rate = found.best(share), LAST_RATE
        elif done:
            leaders = found.best(2 * share)
            found = joined(leaders, varied(target, leaders, 3 * share, rng), waves(target, share, rng))
        if done % 2 == 0 and done < rounds - 1:
            with listening(None):
                baits = best_baits(target, share, math.ceil(steps / 5), rng)
            found = joined(found, baits.best(max(4, share // 2)))
        with part(done / (rounds + 1), (done + 1) / (rounds + 1)):
            found = climb(target, found, steps, rate, rng)
    with part(rounds / (rounds + 1), 1):  # a leader that climbed warily may not have reached its top
        found = climb(target, found, steps, LAST_RATE, rng, wary=False)
    return found.best(len(found.a))


def played(target: Target, a: Floats, w: Floats) -> Pushed:
    """These episodes, with the ratio that each gives when it is played."""
    return _rated(target, target.costs(a, w), a, w)


def _rated(target: Target, costs: Floats, a: Floats, w: Floats) -> Pushed:
    optimum = Innovations(target.network, target.rules, a).optimum(w)[0]
    return Pushed(ratio_of(costs, optimum, target.network.n_nodes, target.rules), a, w)


def worst_alone(target: Target, found: Pushed) -> tuple[float, float, Floats, Floats]:
    """The highest ratio of these episodes when each is played alone; and that one's cost, `a` and `w`."""
    network, rules, alone = target.network, target.rules, []
    for a, w in zip(found.a, found.w.swapaxes(0, 1), strict=True):
        cost = replayed_cost(network, rules, target.controller, a, w)
        optimum = hindsight_cost(network, a, w, delay=rules.delay, flow_limit=rules.flow_limit)
        alone.append((float(ratio_of(cost, optimum, network.n_nodes, rules)), cost, a.copy(), w.copy()))
    return max(alone, key=lambda each: each[0])


def waves(target: Target, count: int, rng: np.random.Generator) -> Pushed:
    """Random starts: a wave of some frequency and size, in a random shape over the nodes, on random leaks."""
    network, steps = target.network, np.arange(target.rules.horizon)[:, None, None]
    a = np.tile(target.extreme_leaks()[0], (count, 1))
    if target.a is None:
        drawn = np.take_along_axis(network.candidates.T, rng.integers(network.n_candidates, size=a.shape), 0)
        a = np.where(rng.random(a.shape) < rng.choice([0, 0.5, 1, 1], (count, 1)), drawn, a)
        a[1::8] = network.lowest
    wave = np.cos(steps * rng.choice(FREQUENCIES, (count, 1)) + rng.uniform(0, 2 * np.pi, (count, 1)))
    shape = wave * rng.standard_normal(a.shape) + 0.2 * rng.standard_normal((len(steps), *a.shape))
    return Pushed(
        np.zeros(count), a, push_limit(target.rules) * rng.choice([0.1, 0.3, 1], (count, 1)) * shape
    )


def best_baits(target: Target, count: int, generations: int, rng: np.random.Generator) -> Pushed:
    """The best bait that a short evolution finds for each of `count` ranges of length. It needs no gradient.

    Were they all to compete, the shortest would take over, since those are the easiest to get right.
    """
    genes = rng.random((BROOD * count, GENES, target.network.n_nodes))
    for _ in range(generations):
        tried = _rated(target, *play_baits(target, genes))
        order = np.argsort(-tried.ratio)
        ranges = np.minimum(count * genes[order, LENGTH, 0], count - 1).astype(int)
        leaders = order[np.sort(np.unique(ranges, return_index=True)[1])]
        genes = np.concatenate([genes[leaders], mutated(genes[leaders], len(genes) - len(leaders), rng)])
    return Pushed(tried.ratio[leaders], tried.a[leaders], tried.w[:, leaders])


def climb(
    target: Target, start: Pushed, iterations: int, rate: float, rng: np.random.Generator, wary: bool = True
) -> Pushed:
    """Adam on the logarithm of each episode's ratio, by its innovations. Each keeps its best so far.

    If `wary`, some episodes hold back in ways that keep a bait intact.
    """
    space, count = Innovations(target.network, target.rules, start.a), len(start.a)
    limit, floor = push_limit(target.rules), floor_of(target.network.n_nodes, target.rules)
    player = target.player(count)
    # Episodes differ in how far they smooth the estimator's jumps.
    slopes = cost_slopes(player, np.geomspace(0.02, 0.5, 99)[rng.integers(99, size=count)], target.gradients)
    best = Pushed(np.zeros(count), start.a, start.w.clip(-limit, limit))
    v, (momentum, squares) = space.of(best.w), np.zeros((2, *best.w.shape))
    # Some episodes keep their first steps as they are, since a bait there works only while it is exact.
    horizon = len(best.w)
    moves = np.arange(horizon)[:, None, None] >= horizon ** rng.uniform(-2, 0.8, (count, 1)) // 1
    # Some move gently or smoothly, since a controller that trusts a steady push stops at a little noise.
    rates, smooth = rate * limit * GENTLEST ** rng.random((count, 1)), rng.random((count, 1)) < 0.5
    if not wary:
        moves[:], rates[:] = True, rate * limit

    def smoothed(values: Floats) -> Floats:
        return np.where(smooth, gaussian_filter1d(values, SMOOTHING, axis=0), values) if wary else values

    for done in range(1, iterations + 1):
        free = space.unclipped(v)
        w = free.clip(-limit, limit)
        tape, (optimum, d_optimum) = roll_out(player, start.a, w), space.optimum(w)
        ratio = ratio_of(tape.cost, optimum, target.network.n_nodes, target.rules)
        better = ratio > best.ratio
        best.ratio[better], best.w[:, better] = ratio[better], w[:, better]
        with np.errstate(all="ignore"):  # an unstable controller's gradient may overflow
            d_w = (
                slopes(tape) / tape.cost[:, None]
                - d_optimum * ((optimum > floor) / np.maximum(optimum, floor))[:, None]
            )
        d_w = np.nan_to_num(d_w, posinf=0, neginf=0)
        d_v = space.by_innovations(d_w * ((free == w) | (d_w * w < 0)))  # clipped pushes move only inwards
        d_v = smoothed(d_v * moves)
        momentum += 0.1 * (d_v - momentum)
        squares += 0.01 * (d_v**2 - squares)
        step = momentum / (1 - 0.9**done) / (np.sqrt(squares / (1 - 0.99**done)) + 1e-30)
        v += rates * (1 - done / iterations) * smoothed(step) * moves
        report(done / iterations)
    return best


def varied(target: Target, leaders: Pushed, count: int, rng: np.random.Generator) -> Pushed:
    """Mutants of the leaders: shifted in time, scaled, spliced or added to a wave, some with other leaks."""
    parents, fresh = (len(leaders.a) * rng.random(count) ** 2).astype(int), waves(target, count, rng)
    a = np.where(rng.random(fresh.a.shape) < rng.choice([0, 0.3], (count, 1)), fresh.a, leaders.a[parents])
    w = leaders.w[:, parents]
    for pushes, wave in zip(w.swapaxes(0, 1), fresh.w.swapaxes(0, 1), strict=True):
        match rng.integers(4):
            case 0:
                pushes[:] = np.roll(pushes, round(rng.uniform(-0.3, 0.3) * len(w)), axis=0)
            case 1:
                pushes *= rng.choice([0.5, 2])
            case 2:
                join = rng.integers(len(w))
                pushes[join:] = leaders.w[join:, rng.integers(len(leaders.a))]
            case _:
                pushes += 0.7 * pushes.std() / wave.std() * wave
    return Pushed(fresh.ratio, a, w)
