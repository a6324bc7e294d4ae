"""`benchmark_adversary`: the jobs that score adversaries against the built-in controllers."""

from __future__ import annotations  # so that help() shows the types by their names

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

from dmac_gym._support.checks import one_of
from dmac_gym._support.storage import PathLike
from dmac_gym.evaluation.benchmark import entries, suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS
from dmac_gym.evaluation.benchmark.results import Benchmark, models_of
from dmac_gym.evaluation.benchmark.rivals import BEST_WAVE, REFERENCES, shipped_figures
from dmac_gym.evaluation.benchmark.standings import standings
from dmac_gym.evaluation.comparison.comparing import Disturbances
from dmac_gym.evaluation.jobs import Job
from dmac_gym.policies.sources import listed_sources
from dmac_gym.tasks.table import TASK_NETWORK


def benchmark_adversary(
    adversary: Disturbances | None = None,
    *,
    train: entries.Trainers | None = None,
    controllers: str | Sequence[str] | None = None,
    seeds: int | Iterable[int] = 1,
    out: PathLike | None = None,
    resume: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Benchmark:
    """Score an adversary, or a way to train one, by the harm that it does to six built-in controllers.

    Against each, 0 is no harm and 1 is as much as the best attack known. See docs/adversaries.md.

    Args:
        adversary: any source of a disturbance; or several, in a list or in a mapping that names them.
        train: a function `(env, seed)`, or `module:function`, called with `Attack-v1` for each controller
            and seed. It returns a model, a function of the observation, or any source of a disturbance.
        controllers: fewer than all six, such as "mpc".
        seeds, resume, executor, progress: as for `benchmark`.
        out: as for `benchmark`. It also gets episode.png, and any episode that beats a record.

    >>> result = benchmark_adversary("noise", controllers="zero")
    >>> 0 < result.score < result["best square wave"].score < 1
    True
    """
    listed = (
        CONTROLLERS if controllers is None else [controllers] if isinstance(controllers, str) else controllers
    )
    otherwise = "for any other, give your adversary to compare, or search with attack"
    checked = (one_of("controller for this benchmark", each, CONTROLLERS, otherwise) for each in listed)
    if not (names := list(dict.fromkeys(checked))):
        raise ValueError("there is no controller to attack; give at least one")
    network, trials = suite.standard_network(), [suite.pushing_trial(name) for name in names]
    references = [*listed_sources(REFERENCES, "adversary", network), BEST_WAVE]
    yours = entries.Entries(adversary, train, seeds, "adversary", network, out, executor)
    jobs = [
        Job(each, [trial], side="adversary") for each in yours.without_own(references) for trial in trials
    ]
    entries.fill_in(jobs, shipped_figures("references"))
    trainings: list[Any] = [([trial], "Attack-v1", {"controller": trial.name}) for trial in trials]
    own, folder = yours.run(jobs, trials, trainings, resume, progress)
    rows = standings(own, jobs, names, network)
    result = Benchmark(
        rows, TASK_NETWORK, network, len(names) == len(CONTROLLERS), models_of(rows), "adversary"
    )
    if folder is not None:
        from dmac_gym.evaluation.benchmark.report import write_episodes, write_report

        write_report(result, folder)
        write_episodes(own, folder)
    return result
