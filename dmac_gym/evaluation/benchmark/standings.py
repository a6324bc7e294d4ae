"""From the jobs' figures to the rows of the benchmark's table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import BEATS, read_records
from dmac_gym.evaluation.benchmark.rivals import RIVALS
from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.jobs import Job
from dmac_gym.evaluation.scores import Scored, harm_scored, scored
from dmac_gym.evaluation.trainings import Training
from dmac_gym.game.tally import ratio_of
from dmac_gym.networks import Network
from dmac_gym.policies.doubts import MARKS
from dmac_gym.policies.sources import Source, policy_source
from dmac_gym.theory.gains import lower_bound

Runs: TypeAlias = dict[int | None, dict[str, Figures]]  # by seed, and then by trial


class Details(NamedTuple):
    """A row's attributes that are not in its JSON. They are not fields, so `asdict` leaves them out too."""

    costs: Floats  # (seeds, tasks, disturbances, episodes)
    optima: Floats  # likewise
    scored: Scored
    reused: list[str]  # the figures that came from the folder
    models: Path | None  # the folder of its Stable-Baselines3 models
    starts: int | None  # of the search for `worst_score`, if not the default's
    by_seed: list["Standing"]  # if there are several
    built_in: str | None  # the usual name of the rival or the reference that it is, if it is one


def _detail(name: str) -> Any:
    return property(lambda row: getattr(row._details, name))


@dataclass(frozen=True, eq=False)
class Standing:
    """One row of the table. A figure that an error left out is NaN, and so is every mean that needs it."""

    name: str
    yours: bool
    told_truth: bool  # it read the true leaks, levels or pushes, so it is a yardstick and not a rival
    score: float  # the mean of `scores`
    interval: tuple[float, float]  # 95%
    bootstrap: str  # "episodes" if the interval covers only their luck, "seeds" if it covers training's too
    scores: dict[str, float]  # by task, the mean over the seeds
    matrix: Floats  # (seeds, tasks)
    seeds: list[int] | None  # None if it was not trained here
    worst_case: float | None  # the attacked gain ÷ the lower bound, of the worst seed; inf if it diverged
    growing: bool  # a longer attack would find a worse case
    energy: float | None  # of the episode that has `worst_case`
    worst_score: float | None  # the least that the attack found, of the worst seed
    method: str | None  # of the attacks: "gradient" or "black box"
    transfer: dict[str, float] | None  # by network, the mean over the seeds
    shifted: dict[str, float] | None  # by shift, likewise
    errors: dict[str, str]  # by where each one happened
    unsteady: bool  # it plays an episode differently twice: it is random, or has a hidden memory
    mixes: bool  # it lets a batch's episodes affect each other, so they were played one at a time
    beaten: int  # of an adversary: how many of its episodes pass their record
    reach: float | None  # the greatest of its policies'; NaN if one is random, and None if none was measured
    curve: list[dict[str, Any]] = field(repr=False)  # the "task", "seed", "steps" and "score" of each report
    _details: InitVar[Details | None] = None  # with a default, `replace` carries it over

    costs, optima, scored, reused, models, starts, by_seed, built_in = map(_detail, Details._fields)

    def __post_init__(self, details: Details | None) -> None:
        vars(self)["_details"] = details


def standings(
    own: Sequence[Job], built_in: Sequence[Job], tasks: Sequence[str], network: Network
) -> list[Standing]:
    """The best first. The user's rows keep their names, so a built-in row may have to take another."""
    by_name: dict[str, list[Job]] = {}
    for job in own:
        by_name.setdefault(job.source.name, []).append(job)
    yours, optimum = set(by_name), dict[str, Floats]()
    for job in built_in:
        if job.source.kind == "optimum":
            optimum |= {name: found["cost"] for name, found in job.found.items()}
            continue
        name = job.source.name
        while name in yours:
            name = f"built-in {name}"
        by_name.setdefault(name, []).append(job)
    rows = [_standing(name, jobs, optimum, tasks, network, name in yours) for name, jobs in by_name.items()]
    return sorted(rows, key=lambda row: math.inf if math.isnan(row.score) else -row.score)


def _standing(
    name: str,
    jobs: Sequence[Job],
    optimum: Mapping[str, Floats],
    tasks: Sequence[str],
    network: Network,
    yours: bool,
) -> Standing:
    runs: Runs = {}
    for job in jobs:
        runs.setdefault(_seed(job), {}).update({trial.name: job.found[trial.name] for trial in job.trials})

    def table(trials: Sequence[str], key: str, runs: Runs = runs) -> Floats:
        """An error counts as NaN, and an overflow as an infinite cost."""
        shape = np.shape(optimum[trials[0]]) if optimum else (1, suite.DRAWS)
        rows = (
            (
                run[trial].get(key, optimum.get(trial) if key == "optimum" and optimum else math.nan)
                for trial in trials
            )
            for run in runs.values()
        )
        return np.array([[np.broadcast_to(each or math.inf, shape) for each in row] for row in rows])

    def on(*trials: str, runs: Runs = runs) -> Scored:
        figures = table(trials, "cost", runs), table(trials, "optimum", runs)
        return scored(*figures) if optimum else harm_scored(*_beside_records(*figures, trials, network))

    costs, optima, found, beaten = table(tasks, "cost"), table(tasks, "optimum"), on(*tasks), 0
    if jobs[0].side == "adversary":
        ratios, records = _beside_records(costs, optima, tasks, network)
        beaten = int((ratios > BEATS * records).sum())
    curve = [
        {"task": task, "seed": seed, "steps": at["steps"], "score": on(task, runs={seed: {task: at}}).score}
        for seed, run in runs.items()
        for task in tasks
        for at in run[task].get("curve", ())
    ]
    first = next(iter(runs.values()))
    attacks, on_score = (
        [run[key] for run in runs.values() if key in run] for key in (suite.ATTACK, suite.WORST_SCORE)
    )
    gains = [math.inf if (gain := each.get("gain", math.nan)) is None else gain for each in attacks]
    worst = attacks[int(np.argmax(gains))] if attacks else {}
    least = [each.get("score", math.nan if "error" in each else 0.0) for each in on_score]
    reaches = [float(each["reach"]) for run in runs.values() for each in run.values() if each.get("reach")]
    reach = float(np.max(reaches)) if reaches else None
    models = jobs[0].method.models if isinstance(jobs[0], Training) else None
    source = jobs[0].source
    details = Details(
        costs,
        optima,
        found,
        reused=[_place(job.trials[0].name, _seed(job)) for job in jobs if job.reused],
        models=models if models and models.is_dir() else None,
        starts=on_score[0].get("starts") if on_score else None,
        by_seed=[
            _standing(name, [job for job in jobs if _seed(job) == seed], optimum, tasks, network, yours)
            for seed in runs
            if len(runs) > 1
        ],
        built_in=source.name if not yours or _is_rival(source) else None,
    )
    return Standing(
        name=name,
        yours=yours,
        **{mark: any(each.get(mark) for run in runs.values() for each in run.values()) for mark in MARKS},
        score=found.score,
        interval=found.interval(),
        bootstrap="seeds" if len(runs) > 1 else "episodes",
        scores=dict(zip(tasks, found.matrix.mean(axis=0).tolist(), strict=True)),
        matrix=found.matrix,
        seeds=[seed for seed in runs if seed is not None] or None,
        worst_case=float(np.max(gains) / lower_bound(network)) if attacks else None,
        growing=any(each.get("growing") for each in attacks),
        energy=worst.get("energy"),
        worst_score=float(np.min(least)) if least else None,
        method=worst.get("method"),
        transfer={spec: on(spec).score for spec in suite.TRANSFER_NETWORKS if spec in first} or None,
        shifted={shift: on(shift).score for shift in suite.SHIFTS if shift in first} or None,
        errors={
            _place(trial, seed): each["error"]
            for seed, run in runs.items()
            for trial, each in run.items()
            if "error" in each
        },
        beaten=beaten,
        reach=int(reach) if reach is not None and math.isfinite(reach) else reach,
        curve=curve,
        _details=details,
    )


def _beside_records(
    costs: Floats, optima: Floats, names: Sequence[str], network: Network
) -> tuple[Floats, Floats]:
    """An adversary's ratios against these controllers, and their records."""
    ratios = ratio_of(costs, optima, network.n_nodes, suite.PLAIN)[:, :, 0]
    return ratios, np.array([read_records()[name].harm for name in names])


def _is_rival(source: Source) -> bool:
    return source.name in RIVALS and source.identity == policy_source(source.name).identity


def _seed(job: Job) -> int | None:
    return job.seed if isinstance(job, Training) else None


def _place(trial: str, seed: int | None) -> str:
    return trial if seed is None else f"{trial}, seed {seed}"
