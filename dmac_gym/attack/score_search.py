"""The search for the leaks and the pushes that give a controller its highest ratio of cost to optimum."""

import math
from collections.abc import Sequence

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.memory import require_memory
from dmac_gym._support.progress import listening, part
from dmac_gym.attack.baits import GENES, LENGTH, mutated, play_baits
from dmac_gym.attack.climbing import climb
from dmac_gym.attack.innovations import Innovations
from dmac_gym.attack.replay import Episode, play_alone
from dmac_gym.attack.starts import varied, waves
from dmac_gym.attack.target import Rated, Target, together
from dmac_gym.game.scenario import Scenario, changed, drifts, joined, leaks_of, taken
from dmac_gym.game.tally import push_limit, ratio_of

STARTS = 64  # on up to 700 node-steps; a larger problem has fewer
QUICK_STARTS = 32
ITERATIONS = {"gradient": 360, "black box": 600}
BROOD = 24  # baits that are tried in each generation, for each one that is kept
ROUND = 60  # iterations between selections
FIRST_RATE, LATER_RATE, LAST_RATE = 0.15, 0.08, 0.03


def is_quick(target: Target, iterations: int | None, effort: float) -> bool:
    return effort < 1 or (iterations or math.inf) < ITERATIONS[target.method]


def worst_score(
    target: Target, iterations: int | None, effort: float, start: Sequence[Scenario]
) -> tuple[Episode, list[Scenario]]:
    """The worst episode when it is played alone; and the scenarios that the search keeps, the worst first."""
    finalists = []
    if target.rules.drift:  # leaks that stay as they are may be worst too, so that search comes first
        with part(0, 0.5):
            steady = [each for each in start if not drifts(each)]
            episode, found = worst_score(target.without_drift(), iterations, effort, steady)
        start, finalists = [*found, *filter(drifts, start)], [episode.scenario]
    given = worst_of(target, start, QUICK_STARTS) if start else None
    with part(0.5 if target.rules.drift else 0, 1):
        kept = search_ratio(target, iterations, effort, given and given.scenario)
    found = [taken(kept.scenario, k) for k in range(len(kept.harm))]
    finalists += found[:4] + ([taken(given.scenario, 0)] if given else [])
    episodes = (play_alone(target.network, target.rules, target.controller, each) for each in finalists)
    return min(episodes, key=lambda each: each.score), found


def search_ratio(target: Target, iterations: int | None, effort: float, given: Scenario | None) -> Rated:
    """The leaders and the best forms of the first round's episodes, all of `given` too. The worst leads."""
    rng, quick = np.random.default_rng(target.seed), is_quick(target, iterations, effort)
    iterations, starts = iterations or ITERATIONS[target.method], STARTS * math.sqrt(700 / target.node_steps)
    starts, own = round(max(effort, 1) * int(np.clip(starts, 8, STARTS))), given.w.shape[1] if given else 0
    if effort < 1:
        starts, iterations = min(2 * starts, QUICK_STARTS), math.ceil(effort * iterations)
    held = 24 * (starts + own) * target.node_steps * target.network.n_nodes
    require_memory(held, "an attack on the score", "use a shorter horizon, a smaller network or less effort")
    rounds, share = max(3, iterations // ROUND), max(1, starts // 8)
    steps = math.ceil(iterations / rounds)

    def baits() -> Scenario:
        with listening(None):
            return best_baits(target, share, math.ceil(steps / 5), rng).best(max(4, share // 2)).scenario

    fresh = max(starts - own - share, share) if effort < 1 else starts
    batch = joined([*filter(None, [given]), waves(target, fresh, rng), baits()])
    if effort < 1 and iterations < 3 * ROUND:  # that is too short for selections or small steps to pay
        return climb(target, batch, iterations, LATER_RATE, rng, wary=False).best()
    with part(0, 1 / (rounds + 1)):
        first = found = climb(target, batch, steps, FIRST_RATE, rng)
    for done in range(1, rounds + 1):
        if done < rounds - 1:
            leaders = found.best(2 * share).scenario
            parts = [leaders, varied(target, leaders, 3 * share, rng), waves(target, share, rng)]
            batch, rate = joined(parts if done % 2 else [*parts, baits()]), LATER_RATE
        else:  # two rounds refine the best episodes, the second without smoothing or frozen steps
            batch, rate = found.best(share).scenario, LAST_RATE
        with part(done / (rounds + 1), (done + 1) / (rounds + 1)):
            found = climb(target, batch, steps, rate, rng, wary=done < rounds)
    room = max((QUICK_STARTS if quick else starts) - own - share, 0)
    return together(found, first.rows(slice(own)), first.rows(slice(own, None)).best(room)).best()


def worst_of(target: Target, scenarios: Sequence[Scenario], count: int) -> Rated:
    """The `count` with the highest ratios, once their pushes are in the box and they have any given leaks."""
    limit, found = push_limit(target.rules), list[Rated]()
    for first in range(0, len(scenarios), size := 4 * count):
        batch = joined([target.with_errors(taken(each, None)) for each in scenarios[first : first + size]])
        a = batch.a if target.a is None else np.broadcast_to(target.a, batch.w.shape[1:])
        found = [
            together(*found, played(target, changed(batch, a=a, w=batch.w.clip(-limit, limit)))).best(count)
        ]
    return found[0]


def played(target: Target, batch: Scenario) -> Rated:
    """These episodes, with the ratio that each gives when it is played."""
    return _rated(target, target.costs(batch), batch)


def _rated(target: Target, costs: Floats, batch: Scenario) -> Rated:
    optimum = Innovations(target.network, target.rules, leaks_of(batch)).optimum(batch.w)[0]
    return Rated(ratio_of(costs, optimum, target.network.n_nodes, target.rules), batch)


def best_baits(target: Target, count: int, generations: int, rng: np.random.Generator) -> Rated:
    """The best bait that a short evolution finds for each of `count` ranges of length. It needs no gradient.

    Were they all to compete, the shortest would take over, since those are the easiest to get right.
    """
    genes = rng.random((BROOD * count, GENES, target.network.n_nodes))
    for _ in range(generations):
        tried = _rated(target, *play_baits(target, genes))
        order = np.argsort(-tried.harm)
        ranges = np.minimum(count * genes[order, LENGTH, 0], count - 1).astype(int)
        leaders = order[np.sort(np.unique(ranges, return_index=True)[1])]
        genes = np.concatenate([genes[leaders], mutated(genes[leaders], len(genes) - len(leaders), rng)])
    return tried.rows(leaders)
