"""`benchmark`: the jobs that score controllers, and which of them are known already."""

from __future__ import annotations  # so that help() shows the types by their names

from collections.abc import Container, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import chain
from typing import Any, Literal

from dmac_gym._support.storage import PathLike
from dmac_gym._version import __version__
from dmac_gym.attack.worst_case import size_refusal
from dmac_gym.evaluation.benchmark import entries, own_pushes, suite
from dmac_gym.evaluation.benchmark.results import Benchmark, models_of
from dmac_gym.evaluation.benchmark.rivals import RIVALS, can_play, shipped_figures
from dmac_gym.evaluation.benchmark.standings import standings
from dmac_gym.evaluation.benchmark.suite import FLAWLESS
from dmac_gym.evaluation.comparison.comparing import Controllers, Disturbances
from dmac_gym.evaluation.jobs import Job
from dmac_gym.evaluation.trials import Trial
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import OPTIMUM, listed_sources
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASK_NETWORK, read_network, task_name


def benchmark(
    controller: Controllers | None = None,
    *,
    train: entries.Trainers | None = None,
    tasks: str | Sequence[str] | None = None,
    seeds: int | Iterable[int] = 1,
    attack: bool | Literal["all"] = False,
    transfer: bool = False,
    shift: bool = False,
    network: NetworkSource | Mapping[str, NetworkSource] = TASK_NETWORK,
    candidates: Any = None,
    models: int | None = None,
    b: float | None = None,
    disturbance: Disturbances | None = None,
    train_on: Disturbances | None = None,
    power: float | None = None,
    out: PathLike | None = None,
    resume: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Benchmark:
    """Score a controller, or a way to train one, on the six -v1 tasks. Print the result to see its rank.

    Args:
        controller: whatever `load_policy` takes; or several, in a list or in a mapping that names them.
        train: a function `(env, seed)`, or `module:function`, called once for each task and seed. It returns
            a model, a function from the task's observation to its action, or any other controller.
            Several functions, in a list or in a mapping that names them, share one table.
        tasks: fewer than all six, such as "Delay-v1".
        seeds: how many seeds to train with, counted from 0; or the seeds themselves.
        attack: also search for the worst score and the highest gain, on the flawless plant. With "all",
            search for the worst score on each task.
        transfer: also score `Mixed-v1` on two larger networks.
        shift: also score `Mixed-v1` under four changes of which the policy is not told.
        network: another network to score on, which is then not the standard benchmark. A mapping names it.
        candidates: as for `load_network`, and likewise not standard. So are `models` and `b`.
        disturbance: one or several that have an optimum, in place of the tasks' own; likewise not standard.
        train_on: the disturbances of the environment that `train` is given. By default, those of the score.
        power: the mean w² that policies are told for these. By default the tasks', unless that is far off.
        out: a folder for JSON, CSV and a picture. Finished work is kept there, and is reused while it holds.
        resume: True reuses finished trainings whatever has changed, and False reuses nothing.
        executor: any `concurrent.futures` executor. The figures do not depend on it.
        progress: show a bar, if standard error is a terminal.

    >>> result = benchmark("zero", tasks="Mixed-v1")
    >>> result.score < result["damped"].score < result["mpc"].score < 1
    True
    """
    names = _task_names(tasks)
    network_name, loaded = entries.one_network(network, candidates=candidates, models=models, b=b)
    standard = suite.is_standard(loaded)
    if train is None and train_on is not None:
        raise ValueError("train_on is for training; give a function to train, or score on it as disturbance=")
    pushes, taught = (
        [] if each is None else listed_sources(each, "adversary", loaded) for each in (disturbance, train_on)
    )
    if not (pushes or taught or power is None):
        raise ValueError("power is that of your own pushes; give it with a disturbance")
    power = own_pushes.chosen_power(taught, pushes, loaded) if power is None else power
    scored = [
        own_pushes.own_trial(name, loaded, pushes, power) if pushes else suite.task_trial(name, loaded)
        for name in names
    ]
    specs = suite.TRANSFER_NETWORKS if transfer else ()
    moved: list[Trial] = [
        suite.task_trial(FLAWLESS, read_network(spec, {}, FLAWLESS), spec) for spec in specs
    ]
    moved += [suite.shift_trial(name, loaded) for name in suite.SHIFTS if shift]
    if isinstance(attack, str) and attack != "all":
        raise ValueError(f"attack is {attack!r}; give True, or 'all' for each of the tasks")
    if attack and (reason := size_refusal(loaded, suite.ATTACK_STEPS)):
        raise ValueError(reason)
    # A training's policy meets the further trials of its own task.
    attacked = names if attack == "all" else [FLAWLESS] * bool(attack)
    further = {task: suite.attack_trials(loaded, task) for task in attacked}
    further[FLAWLESS] = further.get(FLAWLESS, []) + moved
    extras = [*chain(*further.values())]
    if further[FLAWLESS] and train is not None and FLAWLESS not in names:
        raise ValueError(
            f"attack, transfer and shift use the policies trained on {FLAWLESS}; add it to the tasks"
        )
    rivals = listed_sources(RIVALS, "controller")
    rivals = [rival for rival in rivals if all(can_play(rival, trial) for trial in scored)]
    yours = entries.Entries(controller, train, seeds, "controller", loaded, out, executor)
    jobs = [Job(OPTIMUM, [trial]) for trial in (*scored, *moved)]
    jobs += [
        Job(rival, [trial], forgiving=True, quiet=rival.kind == "shielded")
        for rival in yours.without_own(rivals)
        for trial in (*scored, *extras)
        if can_play(rival, trial)
    ]
    shipped = shipped_figures()
    entries.fill_in(
        [job for job in jobs if standard and not (pushes and job.trials[0].name in names)], shipped
    )
    # Attacks and transfer are slow, so where their figures are not shipped, damped is the only rival.
    jobs = [
        job
        for job in jobs
        if job.found
        or job.trials[0].name in (*names, *suite.SHIFTS)
        or job.source.name in (OPTIMUM.name, "damped")
        or not (yours.sources or yours.functions)
    ]
    trainings = []
    for trial in scored:
        like = own_pushes.own_trial(trial.name, loaded, taught, power, scored=False) if taught else trial
        options = own_pushes.training_options(like) if taught or pushes else {}
        trainings.append(([trial, *further.get(trial.name, ())], trial.name, options))
    own, folder = yours.run(jobs, [*scored, *extras], trainings, resume, progress)
    # A rival's reach is shipped, whatever the network. A reused figure may have an earlier release's.
    for job in jobs + own:
        figures = job.found.get(names[0], {}) if job.source in (*rivals, *yours.sources) else {}
        # The guard may have refused only this task or this size.
        if "error" in figures and job.source.kind == "shielded":
            figures |= suite.task_trial(FLAWLESS, loaded).reach(job.source)
        elif "cost" in figures and figures.get("probed_by") != __version__:
            figures |= shipped.get(job.source.identity, {}).get("reach") or scored[0].reach(job.source)
    # A proof takes a moment, so a rival gets one only beside an attack's figure, or a proof of yours.
    _prove([job for job in jobs + own if job.source in yours.sources], names)
    proved = [task for task in names if any(job.found.get(task, {}).get("proved") for job in own)]
    _prove([job for job in jobs if job.source in rivals], {*proved, *attacked} & {*names})
    rows = standings(own, jobs, names, loaded)
    standard = standard and len(names) == len(BENCHMARK_TASKS) and not pushes
    under = tuple(each.name for each in pushes)
    result = Benchmark(
        rows,
        network_name,
        loaded,
        standard,
        models_of(rows),
        "controller",
        under,
        scored[0].episodes.rules.power,
    )
    if folder is not None:
        from dmac_gym.evaluation.benchmark.report import write_report

        write_report(result, folder)
    return result


def _prove(jobs: Iterable[Job], tasks: Container[str]) -> None:
    for job in jobs:
        if (task := job.trials[0].name) in tasks:
            job.found[task] = job.found[task] | job.trials[0].proved(job.source)


def _task_names(tasks: str | Sequence[str] | None) -> list[str]:
    listed = BENCHMARK_TASKS if tasks is None else [tasks] if isinstance(tasks, str) else tasks
    if not (names := [task_name(each, BENCHMARK_TASKS) for each in listed]):
        raise ValueError("there is no task to score; give at least one")
    return list(dict.fromkeys(names))
