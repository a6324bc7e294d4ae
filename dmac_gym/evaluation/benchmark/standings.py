"""From the jobs' figures to the rows of the benchmark's table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import BEATS
from dmac_gym.evaluation.benchmark.rivals import is_built_in
from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.jobs import Job
from dmac_gym.evaluation.scores import Scored, harm_scored, scored
from dmac_gym.evaluation.trainings import Training
from dmac_gym.game.tally import ratio_of
from dmac_gym.networks import Network
from dmac_gym.policies.doubts import MARKS
from dmac_gym.tasks.table import BENCHMARK_TASKS
from dmac_gym.theory.gains import lower_bound

Runs: TypeAlias = dict[int | None, dict[str, Figures]]  # by seed, and then by trial


class Details(NamedTuple):
    """A row's attributes that are not in its JSON. They are not fields, so `asdict` leaves them out too."""

    costs: Floats  # (seeds, tasks, disturbances, episodes)
    optima: Floats  # likewise
    scored: Scored  # where there is no score, it is of the mean logarithm of the ratios
    has_score: bool  # False for an adversary that met a controller for which there are no records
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
    worst_scores: dict[str, float] | None = None  # by task, as `worst_score` is for the flawless one
    # An adversary's, by controller: the geometric mean of cost ÷ optimum.
    ratios: dict[str, float] | None = None
    proved_scores: dict[str, float | None] | None = None  # by task, the worst score that every seed keeps
    _details: InitVar[Details | None] = None  # with a default, `replace` carries it over

    costs, optima, scored, has_score, reused, models, starts, by_seed, built_in = map(
        _detail, Details._fields
    )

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
    return sorted(rows, key=lambda row: math.inf if math.isnan(row.scored.score) else -row.scored.score)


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

    records: dict[str, Any] = {each.name: getattr(each, "records", ()) for job in jobs for each in job.trials}
    has_score = bool(optimum) or all(records.values())

    def ratios(*trials: str, runs: Runs = runs) -> Floats:
        """An adversary's, `(seeds, controllers, draws)`."""
        figures = table(trials, "cost", runs), table(trials, "optimum", runs)
        return np.asarray(ratio_of(*figures, network.n_nodes, suite.PLAIN)[:, :, 0])

    def on(*trials: str, runs: Runs = runs) -> Scored:
        if optimum:
            return scored(table(trials, "cost", runs), table(trials, "optimum", runs))
        most = [records[trial] if has_score else [math.e] * suite.DRAWS for trial in trials]
        return harm_scored(ratios(*trials, runs=runs), np.array(most))

    def point(task: str, seed: int | None, at: Figures) -> dict[str, Any]:
        score = on(task, runs={seed: {task: at}}).score
        figures = {"score": score} if has_score else {"score": math.nan, "ratio": math.exp(score)}
        return {"task": task, "seed": seed, "steps": at["steps"], **figures}

    costs, optima, found = table(tasks, "cost"), table(tasks, "optimum"), on(*tasks)
    shown = found if has_score else Scored(found.matrix * math.nan, found.luck)
    harms = {} if optimum else {task: ratios(task) for task in tasks}
    curve = [
        point(task, seed, at)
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
    worst_scores = {
        task: float(
            np.min([run[key].get("score", math.nan if "error" in run[key] else 0.0) for run in runs.values()])
        )
        for task in BENCHMARK_TASKS
        if (key := suite.worst_score_name(task)) in first
    }
    proved = {task: min(run[task].get("proved") or 0 for run in runs.values()) or None for task in tasks}
    reaches = [float(each["reach"]) for run in runs.values() for each in run.values() if each.get("reach")]
    reach = float(np.max(reaches)) if reaches else None
    models = jobs[0].method.models if isinstance(jobs[0], Training) else None
    source = jobs[0].source
    details = Details(
        costs,
        optima,
        found,
        has_score,
        reused=[_place(job.trials[0].name, _seed(job)) for job in jobs if job.reused],
        models=models if models and models.is_dir() else None,
        starts=on_score[0].get("starts") if on_score else None,
        by_seed=[
            _standing(name, [job for job in jobs if _seed(job) == seed], optimum, tasks, network, yours)
            for seed in runs
            if len(runs) > 1
        ],
        built_in=source.name if not yours or is_built_in(source) else None,
    )
    return Standing(
        name=name,
        yours=yours,
        **{mark: any(each.get(mark) for run in runs.values() for each in run.values()) for mark in MARKS},
        score=shown.score,
        interval=shown.interval(),
        bootstrap="seeds" if len(runs) > 1 else "episodes",
        scores=dict(zip(tasks, shown.matrix.mean(axis=0).tolist(), strict=True)),
        matrix=shown.matrix,
        seeds=[seed for seed in runs if seed is not None] or None,
        worst_case=float(np.max(gains) / lower_bound(network)) if attacks else None,
        growing=any(each.get("growing") for each in attacks),
        energy=worst.get("energy"),
        worst_score=worst_scores.get(suite.FLAWLESS),
        worst_scores=worst_scores or None,
        proved_scores=proved if any(proved.values()) else None,
        ratios={task: float(np.exp(np.log(each).mean())) for task, each in harms.items()} or None,
        method=worst.get("method"),
        transfer={spec: on(spec).score for spec in suite.TRANSFER_NETWORKS if spec in first} or None,
        shifted={shift: on(shift).score for shift in suite.SHIFTS if shift in first} or None,
        errors={
            _place(trial, seed): each["error"]
            for seed, run in runs.items()
            for trial, each in run.items()
            if "error" in each
        },
        beaten=sum(
            int((each > BEATS * np.array(records[task] or np.inf)).sum()) for task, each in harms.items()
        ),
        reach=int(reach) if reach is not None and math.isfinite(reach) else reach,
        curve=curve,
        _details=details,
    )


def _seed(job: Job) -> int | None:
    return job.seed if isinstance(job, Training) else None


def _place(trial: str, seed: int | None) -> str:
    return trial if seed is None else f"{trial}, seed {seed}"
