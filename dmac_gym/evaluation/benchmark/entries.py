"""What a user enters in either benchmark, policies and training functions, and the jobs that score them."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from dmac_gym._support.checks import whole_number
from dmac_gym._support.storage import PathLike, make_folder
from dmac_gym.evaluation.benchmark.suite import FLAWLESS
from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.jobs import Job, finish
from dmac_gym.evaluation.loaded_code import loaded_code
from dmac_gym.evaluation.provenance import Provenance
from dmac_gym.evaluation.trainings import Method, Training
from dmac_gym.evaluation.trials import Trial
from dmac_gym.game.protocol import Side
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.policies.names import import_attribute, is_import
from dmac_gym.policies.sources import Source, listed_sources, named
from dmac_gym.tasks.table import read_network

TrainingFunction: TypeAlias = Callable[[Any, int], Any] | str
Trainers: TypeAlias = TrainingFunction | Sequence[TrainingFunction] | Mapping[str, TrainingFunction]


class Entries:
    """The user's policies and training functions, checked. A repeated name gets "your " in front."""

    def __init__(
        self,
        given: Any,
        train: Trainers | None,
        seeds: Any,
        side: Side,
        network: Network,
        out: PathLike | None,
        executor: Executor | None,
    ) -> None:
        self.seeds, self.side, self.out, self.executor = _read_seeds(seeds, train), side, out, executor
        if out is not None or executor:
            loaded_code()  # note the files now, so that a later edit can be told from the code that ran
        sources = (
            [] if given is None else listed_sources(given, side, network if side == "adversary" else None)
        )
        if any(each.kind == "optimum" for each in sources):
            raise ValueError(
                "hindsight is what every score is measured against, so its own is 1; give a controller"
            )
        apart: dict[str, Source] = {}
        for source in sources + _training_sources(train):
            while source.name in apart:
                source = replace(source, name=f"your {source.name}")
            apart[source.name] = source
        self.sources, self.functions = [*apart.values()][: len(sources)], [*apart.values()][len(sources) :]

    def without_own(self, built_in: Sequence[Source]) -> list[Source]:
        """One that the user enters under its own name has only the user's row."""
        own = {(each.name, each.identity) for each in self.sources}
        return [each for each in built_in if (each.name, each.identity) not in own]

    def run(
        self,
        others: list[Job],
        trials: Sequence[Trial],
        trainings: Sequence[tuple[list[Trial], str, dict[str, Any]]],
        resume: bool | None,
        progress: bool,
    ) -> tuple[list[Job], Path | None]:
        """Finish `others` and the user's jobs, and return the user's and the folder.

        Each training has its trials, a task and its options.
        """
        folder, executor = None if self.out is None else make_folder(self.out).resolve(), self.executor
        probed = self.side == "controller"
        jobs = [
            Job(each, [trial], forgiving=True, side=self.side, probed=probed and trial is trials[0])
            for each in self.sources
            for trial in trials
        ]
        for function in self.functions:
            # The provenance serves to store the work, and to check another process's code.
            provenance = Provenance(function.value if folder or executor else None)
            method = Method(provenance, folder and folder / "models" / uuid.uuid4().hex[:8])
            training = partial(Training, function, side=self.side, probed=probed, method=method)
            jobs += [
                training(own, seed=seed, task=task, options=options)
                for seed in self.seeds
                for own, task, options in trainings
            ]
        left = [job for job in others + jobs if not job.found]
        finish(left, folder, resume, executor, "benchmark" if progress else None)
        return jobs, folder


def one_network(network: NetworkSource | Mapping[str, NetworkSource], **options: Any) -> tuple[str, Network]:
    """A benchmark's network, with its name. It gets the tasks' candidates unless it has its own."""
    (name, source), *others = named(network if isinstance(network, Mapping) else [network], "network").items()
    if others:
        raise ValueError("a benchmark is on one network; call it once for each")
    return name, read_network(source, {k: v for k, v in options.items() if v is not None}, FLAWLESS)


def fill_in(jobs: Sequence[Job], shipped: Mapping[str | None, Mapping[str, Figures]]) -> None:
    for job in jobs:
        figures = shipped.get(job.source.identity, {})
        job.found = {trial.name: figures[trial.name] for trial in job.trials if trial.name in figures}


def _read_seeds(seeds: int | Iterable[int], train: object) -> list[int]:
    listed = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1, 1000))
    checked = [whole_number("a seed", seed, 0) for seed in listed]
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"seeds is {checked}; give a count, or seeds that differ")
    if train is None and checked != [0]:
        raise ValueError(
            "seeds are for training, and the episodes of a score are fixed; give a function to train"
        )
    return checked


def _training_sources(train: Trainers | None) -> list[Source]:
    sources = []
    for name, given in ({} if train is None else named(train, "training function")).items():
        function = import_attribute(given) if is_import(given) else given
        if not callable(function):
            raise ValueError(
                f"train must be a function of (env, seed), or module:function, not {given!r:.80}"
            )
        name = name if isinstance(train, Mapping) else re.sub(r"^(<lambda>|partial)(?= |$)", "trained", name)
        sources.append(Source(name, "function", function, text=given if is_import(given) else None))
    return sources
