"""A training run: rounds of learning, each followed by an evaluation and a checkpoint."""

import random
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any, TypeAlias

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import configure

from dmac_gym._support.checks import located
from dmac_gym._support.progress import listening, report
from dmac_gym._support.progress_bar import show_progress
from dmac_gym._support.storage import PathLike
from dmac_gym._support.threads import one_thread
from dmac_gym.evaluation.parallel import run_jobs
from dmac_gym.game.protocol import Side
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.learning.run_folder import RunFolder
from dmac_gym.learning.views import VIEWS
from dmac_gym.networks import Network, load_network
from dmac_gym.policies.policy_file import read_weights, write_weights

ROUNDS = 20

Callback: TypeAlias = BaseCallback | Callable[[dict[str, Any], dict[str, Any]], bool | None]


@dataclass(frozen=True)
class TrainingResult:
    """What `train` returns; its example shows one."""

    folder: Path  # `load_policy`, `compare` and `attack` take it as it is
    policies: dict[str, Path]  # by side
    history: list[dict[str, Any]]  # per round: "steps", and for each side its score by opponent
    scores: dict[str, Any]  # the round whose policies were kept


def train(
    options: TrainingOptions,
    out: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    callback: Callback | Sequence[Callback] | None = None,
) -> TrainingResult:
    """Train, and keep the policy, a checkpoint and the learning curve in the folder `out`.

    Args:
        options: what to train.
        out: the run's folder, which is made if it is missing.
        resume: continue the run in `out` from its last checkpoint. A larger `steps` extends it.
        overwrite: replace the run in `out`. Without either, an existing run is an error.
        progress: show a bar, if standard error is a terminal.
        callback: what Stable-Baselines3's `learn` takes. If it returns False, the run is saved and ends.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = train(TrainingOptions(task="Delay", network="tree:7", steps=1, horizon=5), folder)
    >>> list(run.scores["controller"])
    ['noise', 'step', 'sine']
    """
    with show_progress("training" if progress else None) as relabel:
        return _train(options, RunFolder(out), resume, overwrite, callback, relabel)


def _train(
    options: TrainingOptions,
    folder: RunFolder,
    resume: bool,
    overwrite: bool,
    callback: Callback | Sequence[Callback] | None,
    relabel: Callable[[str], None] = lambda _: None,
) -> TrainingResult:
    if resume and overwrite:
        raise ValueError("resume continues a run and overwrite replaces it; give only one")
    if (callbacks := _as_callbacks(callback)) and not located(VIEWS[options.view].learner).takes_callbacks:
        raise ValueError(
            "a callback is for Stable-Baselines3's learners, and this run has none; leave it out"
        )
    folder.require_idle()
    with one_thread(), _global_generators_kept(), ExitStack() as held:
        if resume or folder.holds_own_launch():
            folder.require_checkpoint()
            held.enter_context(folder.locked())
            stored = folder.read_checkpoint()
            options = folder.resumed_options(options, stored["options"])
            run = _Run(options, load_network(folder.network), folder, stored["history"])
            run.restore(stored["learners"])
        else:
            folder.require_free(overwrite)
            options = options.filled()
            run = _Run(options, options.loaded_network(), folder, [])
            held.enter_context(folder.locked())  # only now, so that bad options leave no folder behind
            folder.require_free(overwrite)  # another run may have come and gone meanwhile
            run.begin()
        try:
            run.finish(callbacks, relabel)
        except OSError as error:
            error.add_note(f"the finished rounds are kept in {folder.path}, and --resume goes on from them")
            raise
    policies: dict[str, Path] = {side: folder.policy(side) for side in options.sides}
    return TrainingResult(folder.path, policies, run.history, run.kept_round())


def train_seeds(
    options: TrainingOptions,
    out: PathLike,
    seeds: Sequence[int],
    *,
    executor: Executor | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    callback: Callback | Sequence[Callback] | None = None,
) -> list[TrainingResult]:
    """`train` once per seed, in `out/seed-0` and so on.

    Args:
        options: what to train. Its own seed is not used.
        out: the folder of the runs' folders.
        seeds: one run for each.
        executor: any `concurrent.futures` executor of processes. By default the runs take turns here.
        resume: continue the runs that have begun, and start the others.
        overwrite, progress, callback: as for `train`. A worker process gets a copy of the callback.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     runs = train_seeds(TrainingOptions(network="tree:7", steps=1, horizon=5), folder, [3])
    >>> [run.folder.name for run in runs]
    ['seed-3']
    """
    jobs, launch = {}, uuid.uuid4().hex
    for seed in seeds:
        folder = RunFolder(Path(out).expanduser().resolve() / f"seed-{seed}", launch)
        folder.require_idle()
        begun = resume and folder.checkpoint.exists()
        if not begun:
            folder.require_free(overwrite)
        jobs[seed] = partial(_train, replace(options, seed=seed), folder, begun, overwrite, callback)
    results: dict[int, TrainingResult] = {}
    run_jobs(jobs, results.__setitem__, executor, "training" if progress else None)
    return [results[seed] for seed in jobs]


class _Run:
    def __init__(
        self, options: TrainingOptions, network: Network, folder: RunFolder, history: list[dict[str, Any]]
    ) -> None:
        self.options, self.network, self.folder, self.history = options, network, folder, history
        # A resumed run draws new episodes, not those that it has already seen.
        seeds = np.random.SeedSequence([options.seed, len(history)]).generate_state(2) // 2
        learner, scorer = located(VIEWS[options.view].learner), located(VIEWS[options.view].scorer)
        self.learners: dict[Side, Any] = {
            side: learner(side, network, options, int(seed))
            for side, seed in zip(options.sides, seeds, strict=False)
        }
        with listening(None):
            self.scorers = {side: scorer(side, network, options) for side in options.sides}
        self.text = scorer.text

    def begin(self) -> None:
        first = self._evaluate()  # whatever fails here leaves an earlier run whole
        self.folder.claim(self.options)
        self.network.save(self.folder.network)
        self._save(first)

    def restore(self, states: dict[str, Any]) -> None:
        for side, learner in self.learners.items():
            learner.restore(states[side])
            for round_ in range(1, len(self.history)):
                self._join_pool(side, round_)

    def finish(self, callbacks: list[BaseCallback], relabel: Callable[[str], None]) -> None:
        total = self.options.steps
        assert total is not None

        def report_steps() -> None:
            report(fmean(min(learner.steps / total, 1) for learner in self.learners.values()))

        with self._tensorboard():
            goes_on = True
            while goes_on and (done := self._steps()) < total:
                steps = min(-(-total // ROUNDS), total - done)
                goes_on = all(
                    learner.learn(steps, done / total, report_steps, callbacks)
                    for learner in self.learners.values()
                )
                scores = self._evaluate()
                self._save(scores)
                relabel(self.text(scores))

    def kept_round(self) -> dict[str, Any]:
        """The last round; or an adversary's best, since its nodes compete for power and it can get worse."""
        if self.options.role != "adversary":
            return self.history[-1]
        return max(self.history, key=lambda scores: np.nansum([*scores["adversary"].values()]))

    def _steps(self) -> int:
        return min(int(learner.steps) for learner in self.learners.values())

    def _evaluate(self) -> dict[str, Any]:
        with listening(None):  # the bar counts samples of training, not these episodes
            scores: Any = {side: self.scorers[side](each.weights()) for side, each in self.learners.items()}
        return {"steps": self._steps(), **scores}

    def _save(self, scores: dict[str, Any]) -> None:
        round_ = len(self.history)
        self.history.append(scores)
        for side, learner in self.learners.items():
            if scores is self.kept_round():
                write_weights(learner.weights(), self.folder.policy(side))
            if round_ and len(self.learners) > 1:
                write_weights(learner.weights(), self.folder.past_policy(side, round_))
                self._join_pool(side, round_)
            for opponent, score in scores[side].items():
                learner.logger.record(f"evaluation/{opponent}", score)
            learner.logger.dump(learner.steps)
        states: dict[str, Any] = {side: learner.state() for side, learner in self.learners.items()}
        self.folder.write_checkpoint(self.options, self.history, states)
        self.folder.plot(self.history, self.options, {side: each.axis for side, each in self.scorers.items()})

    def _join_pool(self, side: Side, round_: int) -> None:
        for other, learner in self.learners.items():
            if other != side:
                learner.pool.append(read_weights(self.folder.past_policy(side, round_)))

    def _tensorboard(self) -> ExitStack:
        loggers = ExitStack()
        if find_spec("tensorboard"):
            for side, learner in self.learners.items():
                learner.logger = configure(str(self.folder.path / "tensorboard" / side), ["tensorboard"])
                loggers.callback(learner.logger.close)
        return loggers


def _as_callbacks(given: Callback | Sequence[Callback] | None) -> list[BaseCallback]:
    def convert(callback: Any) -> BaseCallback:
        if isinstance(callback, BaseCallback):
            return callback
        if isinstance(callback, type) or not callable(callback):
            raise ValueError(
                f"callback is {callback!r:.60}; give an instance of Stable-Baselines3's BaseCallback, "
                "a function of (locals, globals), or a list of them"
            )
        # A function that only looks returns None, which Stable-Baselines3 would take for a stop.
        return ConvertCallback(lambda *scopes: (answer := callback(*scopes)) is None or bool(answer))

    return [] if given is None else list(map(convert, given if isinstance(given, list | tuple) else [given]))


@contextmanager
def _global_generators_kept() -> Iterator[None]:
    """Stable-Baselines3 seeds them all and draws from them. The caller gets them back as they were."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
