"""From each episode's cost to scores and their intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.evaluation.benchmark.trials import ATTACK, MARKS, TRANSFER_NETWORKS, Figures
from dmac_gym.networks import Network
from dmac_gym.theory.gains import lower_bound

RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Standing:
    """One row of the table. A figure that an error left out is NaN, and so is every mean that needs it."""

    name: str
    yours: bool
    told_truth: bool  # it read the true leaks, levels or pushes, so it is a yardstick and not a rival
    score: float  # the mean of `scores`
    interval: tuple[float, float]  # 95%
    bootstrap: str  # what the interval resamples: "seeds" or "episodes"
    scores: dict[str, float]  # by task, the mean over the seeds
    matrix: Floats  # (seeds, tasks)
    seeds: list[int] | None  # None if it was not trained here
    worst_case: float | None  # the attacked gain ÷ the lower bound, of the worst seed; inf if it diverged
    growing: bool  # a longer attack would find a worse case
    transfer: dict[str, float] | None  # by network, the mean over the seeds
    errors: dict[str, str]  # by where each one happened
    unsteady: bool  # it is a function that gave two actions for one observation


def standing(
    name: str,
    runs: Mapping[int | None, Mapping[str, Figures]],
    optimum: Mapping[str, Figures],
    tasks: Sequence[str],
    network: Network,
    *,
    yours: bool,
) -> Standing:
    """`runs` has the figures by seed, and then by trial."""

    def ratios(trial: str) -> Floats:
        """`(seeds, disturbances, episodes)`: the cost ÷ the optimum."""
        costs = [run[trial].get("cost", math.nan) or math.inf for run in runs.values()]
        return np.array([np.divide(cost, optimum[trial]["cost"]) for cost in costs])

    each, first = np.stack([ratios(task) for task in tasks], axis=1), next(iter(runs.values()))
    matrix = 1 / each.mean(axis=(2, 3))
    attacks = [run[ATTACK] for run in runs.values() if ATTACK in run]
    gains = [found.get("gain", math.nan) for found in attacks]
    moved = [spec for spec in TRANSFER_NETWORKS if spec in first]
    marks = {mark: any(found.get(mark) for run in runs.values() for found in run.values()) for mark in MARKS}
    return Standing(
        name=name,
        yours=yours,
        **marks,
        score=float(matrix.mean()),
        interval=_interval(each, matrix),
        bootstrap="seeds" if len(runs) > 1 else "episodes",
        scores=dict(zip(tasks, matrix.mean(axis=0).tolist(), strict=True)),
        matrix=matrix,
        seeds=[seed for seed in runs if seed is not None] or None,
        worst_case=float(
            np.max([math.inf if gain is None else gain for gain in gains]) / lower_bound(network)
        )
        if attacks
        else None,
        growing=any(found.get("growing") for found in attacks),
        transfer={spec: float(np.mean(1 / ratios(spec).mean(axis=(1, 2)))) for spec in moved} or None,
        errors={
            trial if seed is None else f"{trial}, seed {seed}": found["error"]
            for seed, run in runs.items()
            for trial, found in run.items()
            if "error" in found
        },
    )


def _interval(ratios: Floats, matrix: Floats) -> tuple[float, float]:
    """A percentile bootstrap within each task: of its seeds, or else of each disturbance's episodes."""
    rng = np.random.default_rng(0)

    def means(sample: Floats) -> Floats:
        drawn: Floats = rng.choice(sample, (RESAMPLES, len(sample))).mean(axis=1)
        return drawn

    if len(matrix) > 1:
        scores = [means(task) for task in matrix.T]
    else:
        scores = [1 / np.mean([means(push) for push in task], axis=0) for task in ratios[0]]
    low, high = np.percentile(np.mean(scores, axis=0), [2.5, 97.5])
    return float(low), float(high)
