"""What a user enters in a benchmark, policies and training functions, as jobs; and their figures by row."""

import re
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from dmac_gym._support.checks import whole_number
from dmac_gym.evaluation.provenance import provenance_of
from dmac_gym.evaluation.trainings import Method
from dmac_gym.policies.names import import_attribute, is_import
from dmac_gym.policies.sources import Source, named

TrainingFunction: TypeAlias = Callable[[Any, int], Any] | str
Trainers: TypeAlias = TrainingFunction | Sequence[TrainingFunction] | Mapping[str, TrainingFunction]


def read_seeds(seeds: int | Iterable[int], train: object) -> list[int]:
    listed = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1, 1000))
    checked = [whole_number("a seed", seed, 0) for seed in listed]
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"seeds is {checked}; give a count, or seeds that differ")
    if train is None and checked != [0]:
        raise ValueError(
            "seeds are for training, and the episodes of a score are fixed; give a function to train"
        )
    return checked


def training_sources(train: Trainers | None) -> list[Source]:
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


def method_of(source: Source, folder: Path | None, needed: bool, held: ExitStack) -> Method:
    """Its provenance is `needed` to store its work, or to check another process's code."""
    provenance = held.enter_context(provenance_of(source.value if needed else None))
    return Method(provenance, folder and folder / "models" / uuid.uuid4().hex[:8])


def named_apart(yours: Sequence[Source], built_in: Collection[Source]) -> list[Source]:
    """Only a built-in source itself goes by its name, and no two rows share one."""
    taken, apart = {each.name: each.identity for each in built_in}, []
    for source in yours:
        while source.name in taken and (source.is_users or taken[source.name] != source.identity):
            source = replace(source, name=f"your {source.name}")
        taken[source.name] = None
        apart.append(source)
    return apart
