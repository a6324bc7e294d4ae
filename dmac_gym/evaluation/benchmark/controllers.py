"""`benchmark`: which trials there are, which of them are known already, and the run of the others."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from dmac_gym._support.checks import notify, whole_number
from dmac_gym._support.storage import PathLike, atomic_file, make_folder
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.attack.worst_case import size_refusal
from dmac_gym.evaluation.benchmark.results import Benchmark
from dmac_gym.evaluation.benchmark.rivals import OPTIMUM, RIVALS, shipped_figures
from dmac_gym.evaluation.benchmark.standings import standing
from dmac_gym.evaluation.benchmark.trials import (
    ATTACK,
    ATTACK_STEPS,
    FLAWLESS,
    TRANSFER_NETWORKS,
    Done,
    Figures,
    Trial,
    play,
    train_and_play,
)
from dmac_gym.evaluation.comparison.comparing import Controllers
from dmac_gym.evaluation.entrants import entrants, named, packed
from dmac_gym.evaluation.parallel import run_tasks
from dmac_gym.evaluation.provenance import identified
from dmac_gym.evaluation.trials import Entrant
from dmac_gym.networks import NetworkSource
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.sources import is_import, label, resolve
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASK_NETWORK, read_network, task_name

TRAINING_EFFORT = 100  # trials, roughly, so that the bar moves steadily


def benchmark(
    controller: Controllers | None = None,
    *,
    train: Callable[[Any, int], Any] | str | None = None,
    tasks: str | Sequence[str] | None = None,
    seeds: int | Iterable[int] = 1,
    attack: bool = False,
    transfer: bool = False,
    network: NetworkSource | Mapping[str, NetworkSource] = TASK_NETWORK,
    candidates: Any = None,
    models: int | None = None,
    b: float | None = None,
    out: PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Benchmark:
    """Score a controller, or a way to train one, on the six -v1 tasks. Print the result to see its rank.

    Args:
        controller: whatever `load_policy` takes; or several, in a list or in a mapping that names them.
        train: a function `(env, seed)`, or `module:function`, called once for each task and seed. It returns
            a model, a function from the task's observation to its action, or any source of a controller.
        tasks: fewer than all six, such as "Delay-v1".
        seeds: how many seeds to train with, counted from 0; or the seeds themselves.
        attack: also search for the worst case on the flawless plant.
        transfer: also score `Mixed-v1` on two larger networks.
        network: another network to score on, which is then not the standard benchmark. A mapping names it.
        candidates: as for `load_network`, and likewise not standard. So are `models` and `b`.
        out: a folder for JSON, CSV and a picture. Finished work is kept there, and is not done again.
        executor: any `concurrent.futures` executor. The figures do not depend on it.
        progress: show a bar, if standard error is a terminal.

    >>> result = benchmark("zero", tasks="Mixed-v1")
    >>> result.score < result["damped"].score < result["mpc"].score < 1
    True
    """
    names, seeds = _task_names(tasks), _seeds(seeds, train)
    options = {"candidates": candidates, "models": models, "b": b}
    (network_name, source), *others = named(
        network if isinstance(network, Mapping) else [network], "network"
    ).items()
    if others:
        raise ValueError("a benchmark is on one network; call it once for each")
    loaded = read_network(source, {k: v for k, v in options.items() if v is not None}, FLAWLESS)
    standard = fingerprint(loaded) == fingerprint(read_network(TASK_NETWORK, {}, FLAWLESS))
    scored = [Trial(name, loaded, name) for name in names]
    moved = [Trial(spec, read_network(spec, {}, FLAWLESS)) for spec in TRANSFER_NETWORKS if transfer]
    extras = [Trial(ATTACK, loaded), *moved] if attack else moved
    if attack and (reason := size_refusal(loaded, ATTACK_STEPS)):
        raise ValueError(reason)
    if extras and train is not None and FLAWLESS not in names:
        raise ValueError(f"attack and transfer use the policies trained on {FLAWLESS}; add it to the tasks")
    function = None if train is None else _training_function(train)
    yours = [] if controller is None else [_apart(each) for each in entrants(controller, "controller")]
    folder = None if out is None else make_folder(out)

    with identified(function) if folder else nullcontext() as recipe:
        jobs = [_Job(each, [trial]) for each in yours for trial in scored + extras]
        if train is not None:
            name = "trained" if label(train) in ("<lambda>", "partial") else label(train)
            yours.append(_apart(Entrant(name, train, recipe), [each.name for each in yours]))
            jobs += [
                _Job(yours[-1], [trial, *(extras if trial.task == FLAWLESS else ())], seed)
                for seed in seeds
                for trial in scored
            ]
        rivals = entrants(
            [name for name in RIVALS if name not in {each.name for each in yours}], "controller"
        )
        # Beside your own figures, one cheap rival is enough to read those of the slow trials.
        given = [_Job(OPTIMUM, [trial]) for trial in scored + moved] + [
            _Job(rival, [trial])
            for rival in rivals
            for trial in scored + (extras if not yours or rival.name == "damped" else [])
        ]
        shipped = shipped_figures() if standard else {}
        for job in given:
            job.found = {
                t.name: f for t in job.trials if (f := shipped.get(job.entrant.identity, {}).get(t.name))
            }
        _run([job for job in given + jobs if not job.found], folder, executor, progress)

    runs: dict[str, dict[int | None, dict[str, Figures]]] = {}
    for job in given + jobs:
        runs.setdefault(job.entrant.name, {}).setdefault(job.seed, {}).update(job.found)
    optimum = runs.pop(OPTIMUM.name)[None]
    rows = [
        standing(each.name, runs[each.name], optimum, names, loaded, yours=k < len(yours))
        for k, each in enumerate(yours + rivals)
    ]
    rows.sort(key=lambda row: math.inf if math.isnan(row.score) else -row.score)
    whole = standard and len(names) == len(BENCHMARK_TASKS)
    saved = _models(folder, recipe) if folder and _models(folder, recipe).is_dir() else None
    result = Benchmark(rows, network_name, loaded, whole, saved)
    if folder is not None:
        from dmac_gym.evaluation.benchmark.report import write_report

        write_report(result, folder)
    return result


def _task_names(tasks: str | Sequence[str] | None) -> list[str]:
    listed = BENCHMARK_TASKS if tasks is None else [tasks] if isinstance(tasks, str) else tasks
    if not (names := [task_name(each, BENCHMARK_TASKS) for each in listed]):
        raise ValueError("there is no task to score; give at least one")
    return list(dict.fromkeys(names))


def _seeds(seeds: int | Iterable[int], train: object) -> list[int]:
    listed = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1, 1000))
    checked = [whole_number("a seed", seed, 0) for seed in listed]
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"seeds is {checked}; give a count, or seeds that differ")
    if train is None and checked != [0]:
        raise ValueError(
            "seeds are for training, and the episodes of a score are fixed; give a function to train"
        )
    return checked


def _training_function(train: Any) -> Any:
    function = resolve(train, "controller") if isinstance(train, str) and is_import(train) else train
    if not callable(function):
        raise ValueError(f"train must be a function of (env, seed), or module:function, not {train!r:.80}")
    return function


def _apart(entrant: Entrant, taken: Sequence[str] = ()) -> Entrant:
    """Only a rival itself goes by a rival's name."""
    if entrant.identity == OPTIMUM.identity:
        raise ValueError(
            "hindsight is what every score is measured against, so its own is 1; give a controller"
        )
    is_rival = entrant.name in RIVALS and entrant.identity == entrants(entrant.name, "controller")[0].identity
    clashes = entrant.name in taken or (entrant.name in (*RIVALS, OPTIMUM.name) and not is_rival)
    return replace(entrant, name=f"your {entrant.name}") if clashes else entrant


@dataclass
class _Job:
    """A controller on one trial; or with a seed, a training on the first trial's task, then its trials."""

    entrant: Entrant
    trials: list[Trial]
    seed: int | None = None

    def __post_init__(self) -> None:
        self.found: Mapping[str, Figures] = {}
        self.title = self.trials[0].name + ("" if self.seed is None else f"-seed-{self.seed}")
        self.player = self.entrant
        if self.seed is not None:
            trained = f"{self.entrant.identity} on {fingerprint(self.trials[0].network)}, {self.title}"
            self.player = replace(self.entrant, identity=trained)

    def read(self, folder: Path | None) -> None:
        self.found = {t.name: f for t in self.trials if (f := t.cell(folder, self.player).read())}

    def work(self, folder: Path | None, *, here: bool) -> Callable[[], Done]:
        first = self.trials[0]
        sent = (
            self.entrant if here else packed(self.entrant, "controller", first.network, first.settings.rules)
        )
        if self.seed is None:
            return partial(play, sent, self.trials)
        file = folder and _models(folder, self.entrant.identity) / f"{self.title}.zip"
        return partial(train_and_play, sent, self.seed, self.trials, file, self.found.get(first.name))

    def keep(self, folder: Path | None, found: list[Figures], files: dict[Path, bytes]) -> None:
        for path, content in files.items():  # first, so that no seed counts as finished without its model
            with atomic_file(path) as file:
                file.write(content)
        self.found = {trial.name: figures for trial, figures in zip(self.trials, found, strict=True)}
        for trial, figures in zip(self.trials, found, strict=True):
            if "error" not in figures:
                trial.cell(folder, self.player).write(figures)
        if "error" in found[0]:  # now, since the table may be hours away
            notify(f"{self.entrant.name} has no figure for {self.title}: {found[0]['error']}")


def _models(folder: Path, recipe: str | None) -> Path:
    """Each training function has a folder of its own, so that an edit overwrites no model."""
    return folder / "models" / str(recipe)[:8]


def _run(jobs: list[_Job], folder: Path | None, executor: Executor | None, progress: bool) -> None:
    for job in jobs:
        job.read(folder)
    left = {k: job for k, job in enumerate(jobs) if len(job.found) < len(job.trials)}
    if len(left) < len(jobs):
        notify(f"reusing {len(jobs) - len(left)} of {len(jobs)} finished jobs from {folder}")
    trainings = [job for job in jobs if job.seed is not None]
    if folder and trainings and not any(job.found for job in trainings) and any(folder.glob("cells/*")):
        notify(
            f"none of the work in {folder} is this training's, so it starts afresh; if you meant to resume, "
            "the function has changed, or a variable that it uses, such as a time stamp"
        )
    here = executor is None or isinstance(executor, ThreadPoolExecutor)
    work = {k: job.work(folder, here=here) for k, job in left.items()}
    weights = {k: 1.0 if job.seed is None else TRAINING_EFFORT for k, job in left.items()}
    with one_blas_thread():
        run_tasks(
            work,
            lambda k, done: left[k].keep(folder, *done),
            executor,
            "benchmark" if progress else None,
            weights,
        )
