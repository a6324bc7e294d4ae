"""The one runner behind `compare` and the benchmarks: what is reused, what runs where, and what is kept."""

import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from gymnasium.vector.utils import CloudpickleWrapper

from dmac_gym._support.checks import USER_ERRORS, describe, muted, notify
from dmac_gym._support.threads import one_blas_thread, one_thread
from dmac_gym.evaluation.episodes import Episodes, Figures
from dmac_gym.evaluation.loaded_code import LoadedCode, loaded_code, require_same_code
from dmac_gym.evaluation.parallel import run_jobs
from dmac_gym.evaluation.store import read_cell, write_cell
from dmac_gym.evaluation.trials import Trial
from dmac_gym.game.context import Context
from dmac_gym.game.game import Game
from dmac_gym.game.protocol import Side
from dmac_gym.policies.sb3 import as_trained, is_sb3_model
from dmac_gym.policies.sources import Source, policy_source

# A user's object may keep a memory of its own, and libraries seed global generators, so threads take turns.
users_turn = threading.RLock()


@dataclass(eq=False)
class Job:
    """Measures a source on its trials. If `forgiving`, its errors become the figures {"error": text}."""

    source: Source
    trials: list[Trial]
    weight: float = 1.0  # roughly what it takes, so that the progress bar moves steadily
    forgiving: bool = False
    side: Side = "controller"
    probed: bool = False  # whether the first trial's figures also have the source's reach
    quiet: bool = False  # whether its notices are left out, as they are about nothing that the user chose
    found: dict[str, Figures] = field(default_factory=dict)  # by the trial's name
    reused: bool = False

    @property
    def runs_users_code(self) -> bool:
        return self.source.is_users or getattr(self.trials[0], "opponent", self.source).is_users

    def look_up(self, folder: Path, resume: bool | None) -> bool:
        """Read what `folder` holds into `found`, and say whether that finishes the job."""
        (trial,) = self.trials
        if figures := read_cell(folder, trial.key(self.source)):
            self.found[trial.name] = figures
        return bool(figures) and not self.runs_users_code

    def work(self) -> Any:
        """Runs in a worker. Returns None if the stored figures hold, as the source still plays the same."""
        (trial,) = self.trials
        stored = self.found.get(trial.name)
        if stored and trial.repeats(self.source, stored):
            return None
        return self.measured(self.source, trial)

    def keep(self, folder: Path | None, done: Any) -> None:
        """Runs in the caller's process, and stores what `work` returned."""
        (trial,), self.reused = self.trials, done is None
        if done is not None:
            self.found[trial.name] = done
            if error := done.get("error"):  # now, since the table may be hours away
                notify(f"{self.source.name} has no figure for {trial.name}: {error}")
            elif folder:
                write_cell(folder, trial.key(self.source), done)

    def measured(self, source: Source, trial: Trial) -> Figures:
        try:
            with muted(self.quiet):
                found = trial.run(source)
            return found | (trial.reach(source) if self.probed and trial is self.trials[0] else {})
        except USER_ERRORS as error:
            if not self.forgiving:
                raise
            return {"error": describe(error).removeprefix("ValueError: ")}

    def refuse_other_code(self, callers: LoadedCode) -> None:
        require_same_code(callers)

    def with_sources(self, change: Callable[[Source, Side, Episodes], Source]) -> "Job":
        first, other = self.trials[0], "adversary" if self.side == "controller" else "controller"
        trials = self.trials
        if opponent := getattr(first, "opponent", None):
            trials = [replace(first, opponent=change(opponent, other, first.episodes)), *trials[1:]]  # type: ignore[call-arg, arg-type]
        return replace(self, source=change(self.source, self.side, first.episodes), trials=trials)


def finish(
    jobs: Sequence[Job], folder: Path | None, resume: bool | None, executor: Executor | None, bar: str | None
) -> None:
    """Fill in every job's `found`. `bar` labels a progress bar."""
    for job in jobs:
        job.reused = folder is not None and resume is not False and job.look_up(folder, resume)
    left = {k: job for k, job in enumerate(jobs) if not job.reused}
    if len(left) < len(jobs):
        notify(f"reusing {len(jobs) - len(left)} of {len(jobs)} finished jobs from {folder}")
    work: dict[int, Callable[[], Any]]
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        work = {k: partial(_run, job) for k, job in left.items()}
    else:
        code = loaded_code()
        # A job may hold a user's function that draws pushes, which plain pickling could not send.
        work = {
            k: CloudpickleWrapper(partial(_run_elsewhere, job.with_sources(_packed), code))
            for k, job in left.items()
        }
    with one_blas_thread():  # held throughout, so that one job's end does not lift another's limit
        weights = {k: job.weight for k, job in left.items()}
        run_jobs(work, lambda k, done: left[k].keep(folder, done), executor, bar, weights)


def _run(job: Job) -> Any:
    if not job.runs_users_code:
        with one_blas_thread():
            return job.work()
    with users_turn, one_thread():
        return job.work()


def _run_elsewhere(job: Job, callers: LoadedCode) -> Any:
    if not job.runs_users_code:
        if any(each.kind in ("drawn", "pool") for each in getattr(job.trials[0], "opponents", ())):
            require_same_code(callers)
        return _run(job)
    with users_turn, one_thread():  # in a forked worker, torch would wait for threads that are gone
        loaded_code()  # note the files now, so that a later edit to one can be told from the code that ran
        job = job.with_sources(_unpacked)
        job.refuse_other_code(callers)
        return _run(job)


def _packed(source: Source, side: Side, episodes: Episodes) -> Source:
    """For another process. A live object is pickled here, since an executor that fails at it can hang."""
    if source.kind == "shielded" and not source.text:
        return replace(source, value=replace(source.value, bare=_packed(source.value.bare, side, episodes)))
    if not source.is_users:
        return source
    if source.text:
        return replace(source, value=None)
    value = source.value
    if is_sb3_model(value):
        value = as_trained(value, Context(Game(episodes.network, 1, episodes.rules), side), alone=True)
    try:
        return replace(source, value=pickle.dumps(CloudpickleWrapper(value)))
    except Exception as error:  # pickling can raise anything
        raise ValueError(f"{source.name} cannot be sent to another process: {describe(error)}") from error


def _unpacked(source: Source, side: Side, episodes: Episodes) -> Source:
    if source.text:
        return replace(source, value=policy_source(source.text, side).value)
    if source.kind == "shielded":
        return replace(source, value=replace(source.value, bare=_unpacked(source.value.bare, side, episodes)))
    return replace(source, value=pickle.loads(source.value).fn) if source.is_users else source
