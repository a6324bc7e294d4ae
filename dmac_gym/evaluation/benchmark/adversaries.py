"""`benchmark_adversary`: the jobs that score adversaries against the built-in controllers."""

from __future__ import annotations  # so that help() shows the types by their names

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from dmac_gym._support.storage import PathLike
from dmac_gym.evaluation.benchmark import entries, suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS
from dmac_gym.evaluation.benchmark.results import Benchmark, models_of
from dmac_gym.evaluation.benchmark.rivals import REFERENCES, is_built_in, shipped_figures
from dmac_gym.evaluation.benchmark.standings import standings
from dmac_gym.evaluation.benchmark.waves import BEST_WAVE
from dmac_gym.evaluation.comparison.comparing import Controllers, Disturbances
from dmac_gym.evaluation.jobs import Job
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import listed_sources
from dmac_gym.tasks.table import TASK_NETWORK


def benchmark_adversary(
    adversary: Disturbances | None = None,
    *,
    train: entries.Trainers | None = None,
    controllers: Controllers | None = None,
    seeds: int | Iterable[int] = 1,
    network: NetworkSource | Mapping[str, NetworkSource] = TASK_NETWORK,
    candidates: Any = None,
    models: int | None = None,
    b: float | None = None,
    out: PathLike | None = None,
    resume: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Benchmark:
    """Score an adversary, or a way to train one, by the harm that it does to six built-in controllers.

    Against each, 0 is no harm and 1 is as much as the best attack known. Against any other controller, or
    on another network, no best attack is known, so the result has `ratios` and no score.

    Args:
        adversary: any disturbance; or several, in a list or in a mapping that names them.
        train: a function `(env, seed)`, or `module:function`, called with `Attack-v1` for each controller
            and seed. It returns a model, a function of the observation, or any disturbance.
        controllers: in place of the six, whatever `load_policy` takes; or several, in a list or a mapping.
        seeds, network, candidates, models, b, resume, executor, progress: as for `benchmark`.
        out: as for `benchmark`. It also gets episode.png, and any episode that beats a record.

    >>> result = benchmark_adversary("noise", controllers="zero")
    >>> 0 < result.score < result["best square wave"].score < 1
    True
    """
    name, loaded = entries.one_network(network, candidates=candidates, models=models, b=b)
    opponents = listed_sources(CONTROLLERS if controllers is None else controllers, "controller")
    if any(each.kind == "optimum" for each in opponents):
        raise ValueError("hindsight is what every ratio is measured against; give a controller")
    trials = [suite.pushing_trial(each, loaded) for each in opponents]
    references = [*listed_sources(REFERENCES, "adversary", loaded), BEST_WAVE]
    yours = entries.Entries(adversary, train, seeds, "adversary", loaded, out, executor)
    jobs = [
        Job(each, [trial], side="adversary") for each in yours.without_own(references) for trial in trials
    ]
    usual = [trial for trial in trials if trial.records and is_built_in(trial.opponent)]
    entries.fill_in([job for job in jobs if job.trials[0] in usual], shipped_figures("references"))
    trainings: list[Any] = [
        ([trial], "Attack-v1", {"controller": trial.name if is_built_in(trial.opponent) else trial.opponent})
        for trial in trials
    ]
    own, folder = yours.run(jobs, trials, trainings, resume, progress)
    rows = standings(own, jobs, [each.name for each in opponents], loaded)
    standard = len(usual) == len(trials) == len(CONTROLLERS)
    result = Benchmark(rows, name, loaded, standard, models_of(rows), "adversary")
    if folder is not None:
        from dmac_gym.evaluation.benchmark.report import write_episodes, write_report

        write_report(result, folder)
        write_episodes(own, folder)
    return result
