"""The job that calls a user's training function and scores what it returns, and when it is reused."""

import contextlib
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from dmac_gym._support.checks import USER_ERRORS, describe, notify, whole_number
from dmac_gym._support.progress import listening, part
from dmac_gym._support.storage import atomic_file
from dmac_gym._support.threads import one_thread
from dmac_gym._version import __version__
from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.jobs import Job
from dmac_gym.evaluation.loaded_code import (
    LoadedCode,
    file_digest,
    loaded_code,
    other_code_error,
    require_same_code,
)
from dmac_gym.evaluation.provenance import FUNCTION, Provenance
from dmac_gym.evaluation.store import read_cell, read_record, set_aside, write_record
from dmac_gym.evaluation.trials import Trial
from dmac_gym.game.protocol import Side, is_policy
from dmac_gym.game.spaces import task_stamp
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.loader import task_policy
from dmac_gym.policies.sb3 import is_sb3_model
from dmac_gym.policies.sb3_file import model_files
from dmac_gym.policies.signatures import signature_of, takes
from dmac_gym.policies.sources import Shielded, Source, listed_sources, policy_source
from dmac_gym.policies.task_units import IntoTask
from dmac_gym.tasks.table import task_id

_OWN_STEPS = "if you train in environments of your own, count their steps, as in report(policy, steps=...)"


@dataclass
class Method:
    """What the trainings of one function share."""

    provenance: Provenance
    models: Path | None  # a new folder, unless some of its trainings are reused
    changes: set[str] = field(default_factory=set)  # the reasons to train again that the user has been told


class Trained(NamedTuple):
    found: dict[str, Figures]
    files: dict[Path, bytes]  # a Stable-Baselines3 model's
    code: LoadedCode | None  # None if a saved model played, and nothing was trained


@dataclass
class Curve:
    """Scores each policy that a training reports. The training gets no score, so it cannot pick by one."""

    env: Any
    trial: Trial
    side: Side
    points: list[Figures] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # of the reports that were left out

    def __call__(self, policy: Any, steps: int) -> None:
        try:
            steps = whole_number("steps", steps, 0)
            if self.points and steps < (last := self.points[-1]["steps"]):
                raise ValueError(f"it came after one at step {last:,}; {_OWN_STEPS}")
            with listening(None):
                found = self.trial.run(_source_of(policy, self.env, self.side))
        except USER_ERRORS as error:
            self.faults.append(f"at step {steps}: {describe(error).removeprefix('ValueError: ')}")
        else:
            point = {"steps": steps} | {key: found[key] for key in ("cost", "optimum") if key in found}
            self.points = [*(each for each in self.points if each["steps"] < steps), point]

    def figures(self) -> Figures:
        """Its doubts are stored with it, since the user may not see a worker's notices."""
        doubts = [f"lacks {len(self.faults)} of its reports, the first {each}" for each in self.faults[:1]]
        if self.points and self.points[-1]["steps"] == 0:
            doubts.append(f"ends at step 0; {_OWN_STEPS}")
        return {key: each for key, each in [("curve", self.points), ("curve_doubts", doubts)] if each}


@dataclass(eq=False, kw_only=True)
class Training(Job):
    """`source` holds the function. The policy never leaves the job's process, so it need not be picklable."""

    method: Method
    seed: int
    task: str
    options: dict[str, Any]  # of its environment
    weight: float = 100.0  # it takes about as long as this many trials
    forgiving: bool = True
    stored: dict[str, Any] = field(default_factory=dict)  # the record of the training that is reused

    @property
    def title(self) -> str:
        """It names files, and a controller that an adversary trains against may have any name."""
        return re.sub(r"[^\w.-]", "_", f"{self.trials[0].name}-seed-{self.seed}")

    def look_up(self, folder: Path, resume: bool | None) -> bool:
        records = [*self._records(folder), *self._first_format_records(folder)]
        changes = [self.method.provenance.difference(each["provenance"]) for each in records]
        if None in changes or (records and resume):
            self.stored = records[changes.index(None) if None in changes else 0]
            self.method.models = folder / self.stored["models"]
            # Another version's attack may have been weaker, so its figures do not stand.
            current = self.stored.get("version") == __version__
            self.found = {
                name: own for name, own in self.stored["figures"].items() if current or "gain" not in own
            }
        elif records and changes[0] not in self.method.changes:
            self.method.changes.add(str(changes[0]))
            notify(
                f"{self.source.name} is trained again, since {changes[0]}; the earlier work in {folder} is "
                "kept, and resume=True, or --resume, would reuse it"
            )
        if finished := all(trial.name in self.found for trial in self.trials):
            self._tell_of_curve()
        return finished

    def refuse_other_code(self, callers: LoadedCode) -> None:
        require_same_code(callers)
        # A file written since this worker began may be newer than its code, so compare the function too.
        unsure = [each.path for each in loaded_code().values() if not each.sure]
        wanted = self.method.provenance.values[FUNCTION]
        if unsure and Provenance(self.source.value).values[FUNCTION] != wanted:
            raise other_code_error(unsure[0])

    def work(self) -> Trained:
        file = self.method.models and self.method.models / f"{self.title}.zip"
        if self.found and file and (saved := self._saved(file)):
            return Trained(self._scored(saved), {}, None)
        with contextlib.suppress(ImportError):  # the function may import torch itself, too late to limit it
            import_module("torch")
        env: Any = gymnasium.make(task_id(self.task), network=self.trials[0].episodes.network, **self.options)
        env.unwrapped._on_report = curve = Curve(env, self.trials[0], self.side)
        self.found = {}
        self._code()  # note the files now, so that a later edit can be told from the code that ran
        # The function may change the working directory, so that is put back.
        with contextlib.closing(env), contextlib.chdir(Path.cwd()), one_thread():
            try:
                with part(0, 0.95):
                    made = self.source.value(env, self.seed)
                source = _source_of(made, env, self.side)
            except USER_ERRORS as error:
                failure = {"error": f"training failed: {describe(error)}"}
                return Trained({trial.name: failure for trial in self.trials}, {}, None)
            with part(0.95, 1):
                found, files = self._scored(replace(source, name=self.source.name)), {}
            found[self.trials[0].name] |= curve.figures() | self.trials[0].proved(source)
            if file and is_sb3_model(made) and hasattr(made, "learn"):
                with contextlib.suppress(Exception):  # a model that cannot be saved still has its figures
                    files = model_files(made, file)
        return Trained(found, files, self._code())

    def _code(self) -> LoadedCode:
        return loaded_code(self.method.provenance.package) if self.method.models else {}

    def keep(self, folder: Path | None, done: Trained) -> None:
        self.found = done.found
        if error := self.found[self.trials[0].name].get("error"):  # now, since the table may be hours away
            notify(f"{self.source.name} has no figure for {self.title}: {error}")
        self.reused = done.code is None and not error
        # The model is written first, so that no seed counts as finished without it.
        for path, content in done.files.items():
            set_aside(path)
            with atomic_file(path) as file:
                file.write(content)
        if folder and not error and self.method.models:
            provenance = (
                self.stored["provenance"] if done.code is None else self.method.provenance.record(done.code)
            )
            about = self._about() | {
                "models": self.method.models.relative_to(folder).as_posix(),
                "provenance": provenance,
                "version": __version__,
            }
            write_record(
                folder / "trainings" / f"{self.title}-{uuid.uuid4().hex[:8]}.json", about, self.found
            )
            if edited := [
                each.path for each in (done.code or {}).values() if each.digest != file_digest(each.path)
            ]:
                notify(
                    f"{edited[0]} was edited after it was imported, so {self.source.name} ran its older code"
                )
        self._tell_of_curve()

    def _tell_of_curve(self) -> None:
        for doubt in self.found[self.trials[0].name].get("curve_doubts", ()):
            notify(f"the curve of {self.source.name} for {self.title} {doubt}")

    def _scored(self, source: Source) -> dict[str, Figures]:
        found = dict(self.found)
        for k, trial in enumerate(left := [each for each in self.trials if each.name not in found]):
            with part(k / len(left), (k + 1) / len(left)):
                found[trial.name] = self.measured(source, trial)
        return found

    def _saved(self, file: Path) -> Source | None:
        """The saved model of the finished training, if it still gives the stored costs, or else None."""
        with contextlib.suppress(OSError, ValueError):
            source, first = replace(policy_source(file, self.side), name=self.source.name), self.trials[0]
            if first.run(source)["cost"] == self.found[first.name]["cost"]:
                return source
        return None

    def _about(self) -> dict[str, Any]:
        identity = "trained"
        if pushes := self.options.get("disturbance"):
            identity += f" on {[each.identity for each in pushes]}, at a power of {self.options['power']}"
        return {
            "name": self.source.name,
            "trial": self.trials[0].key(replace(self.source, identity=identity)),
        }

    def _records(self, folder: Path) -> Iterator[dict[str, Any]]:
        """Of this function's earlier trainings for this trial and seed, the newest first."""
        for path in _newest_first(folder / "trainings", f"{self.title}-*.json"):
            record, names = read_record(path) or {}, (self.source.name, f"your {self.source.name}")
            # Until version 0.4, a name that a built-in row had was stored with "your" in front.
            if record.get("name") in names and record.get("trial") == self._about()["trial"]:
                yield record

    def _first_format_records(self, folder: Path) -> Iterator[dict[str, Any]]:
        """Version 0.3 kept a training's figures as cells, under a digest of the function's bytecode."""
        ending = f" on {fingerprint(self.trials[0].episodes.network)}, {self.title}"
        for path in _newest_first(folder / "cells", "*.json"):
            if (player := (read_record(path) or {}).get("players", [""])[0]).endswith(ending):
                trained = replace(self.source, identity=player)
                cells = {trial.name: read_cell(folder, trial.key(trained)) for trial in self.trials}
                figures = {name: cell for name, cell in cells.items() if cell}
                yield {"figures": figures, "models": f"models/{player[:8]}", "provenance": None}


def _newest_first(folder: Path, pattern: str) -> list[Path]:
    return sorted(folder.glob(pattern), key=lambda path: -path.stat().st_mtime_ns)


def _source_of(made: Any, env: Any, side: Side) -> Source:
    network = env.unwrapped.network if side == "adversary" else None
    return listed_sources([_in_task_units(made, env, side)], side, network)[0]


def _in_task_units(made: Any, env: Any, side: Side) -> Any:
    """A user's own function or object acts in the task's units. Any other source says what it acts in."""
    if isinstance(made, Shielded):
        return replace(made, bare=_in_task_units(made.bare, env, side))
    if isinstance(made, IntoTask):
        return made.policy
    if isinstance(made, str | Path | np.ndarray) or type(made).__module__.startswith("dmac_gym."):
        return made
    if not is_policy(made) and not callable(made):
        raise ValueError(f"it returned {made!r:.60}; return a model, or a function of the observation")
    kind = policy_source(made, side).kind
    as_it_is = task_stamp(made) or kind == "factory" or (kind == "pushes" and _gives_pushes(made, env))
    return made if as_it_is else task_policy(made, env)


def _gives_pushes(function: Any, env: Any) -> bool:
    """A function that could take the observation alone is a policy, unless it works as `(t, x, rng)`."""
    levels = np.zeros(env.unwrapped.network.n_nodes)
    try:
        np.broadcast_to(function(0, levels, np.random.default_rng(0)), levels.shape)
    except USER_ERRORS:
        return not takes(signature_of(function), 1)
    return True
