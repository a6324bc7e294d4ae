"""The units of the benchmark. Each is picklable, returns plain data, and is the same wherever it runs."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium

from dmac_gym._support.checks import describe
from dmac_gym._support.progress import part
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.evaluation.store import StoredCell
from dmac_gym.evaluation.trials import HINDSIGHT, Entrant, Settings, in_turn, run_attack, run_episodes
from dmac_gym.game.protocol import is_policy
from dmac_gym.game.rules import Rules
from dmac_gym.game.spaces import task_stamp
from dmac_gym.networks import Network
from dmac_gym.policies.loader import first_argument, task_policy
from dmac_gym.policies.sb3 import is_sb3_model
from dmac_gym.policies.sb3_file import model_files
from dmac_gym.policies.sources import Shielded, resolve
from dmac_gym.policies.task_units import IntoTask
from dmac_gym.tasks.table import BENCHMARK_TASKS, MIXED, TASKS, task_id

VERSION = 1  # of the benchmark: scores of two versions cannot be compared
EPISODES = 64  # for each task and disturbance
FIRST_SEED = 2**40  # an episode's seed is 2³² times this or more, which no 64-bit seed reaches
FLAWLESS = "Mixed-v1"
ATTACK, ATTACK_STEPS = "attack", 400
TRANSFER_NETWORKS = ("grid:10x10", "random-tree:1000")
MARKS = ("told_truth", "unsteady")

# {"cost": [disturbance][episode], and each of MARKS}, where a cost of None means that the state overflowed;
# or what `run_attack` returns; or {"error": text}.
Figures: TypeAlias = dict[str, Any]
Done: TypeAlias = tuple[list[Figures], dict[Path, bytes]]  # each trial's figures, and the files to write


@dataclass(frozen=True)
class Trial:
    """A task's episodes on a network, or the attack."""

    name: str  # that of the task, of a network to transfer to, or `ATTACK`
    network: Network
    task: str = FLAWLESS
    episodes: int = EPISODES

    @property
    def settings(self) -> Settings:
        rules = Rules(gamma=0, initial_std=0, **TASKS[self.task].flaws)
        if self.name == ATTACK:
            return Settings(1, 0, replace(rules, horizon=ATTACK_STEPS))
        # No two tasks or disturbances share an episode, so the bootstrap may draw from each on its own.
        return Settings(self.episodes, FIRST_SEED + len(MIXED) * BENCHMARK_TASKS.index(self.task), rules)

    def cell(self, folder: Path | None, controller: Entrant) -> StoredCell:
        trial = Entrant(self.name, None, f"benchmark {VERSION}")  # so that an upgrade trains no seed again
        return StoredCell(folder, self.network, (controller, trial), self.settings)

    def run(self, controller: Entrant) -> Figures:
        if controller.identity == HINDSIGHT:
            return self._play(controller)
        try:
            resolved = replace(controller, source=resolve(controller.source, "controller"))
            with in_turn(resolved.source), _one_thread():
                if self.name == ATTACK:
                    return run_attack(self.network, resolved, self.settings)
                return self._play(resolved)
        except Exception as error:  # the user's code, which must not cost the other trials their figures
            return {"error": describe(error).removeprefix("ValueError: ")}

    def _play(self, controller: Entrant) -> Figures:
        cells = []
        for k, push in enumerate(MIXED):
            settings = replace(self.settings, seed=self.settings.seed + k)
            with part(k / len(MIXED), (k + 1) / len(MIXED)):
                cells.append(run_episodes(self.network, controller, Entrant(push, push), settings))
        # One episode that overflows makes the mean infinite, so the rest of its batch is not needed.
        costs = None if any(cell["diverged"] for cell in cells) else [cell["cost"] for cell in cells]
        return {"cost": costs} | {mark: any(cell.get(mark) for cell in cells) for mark in MARKS}


def play(controller: Entrant, trials: Sequence[Trial]) -> Done:
    found = []
    for k, trial in enumerate(trials):
        with part(k / len(trials), (k + 1) / len(trials)):
            found.append(trial.run(controller))
    return found, {}


def train_and_play(
    trainer: Entrant, seed: int, trials: Sequence[Trial], file: Path | None, earlier: Figures | None
) -> Done:
    """Train on the first trial's task. The policy never leaves this job, so it need not be picklable.

    A Stable-Baselines3 model comes back as the content of its `file`. If the first trial has `earlier`
    figures, and the model in that file repeats them, it plays the other trials with no training.
    """
    first, saved = trials[0], Entrant(trainer.name, file)
    if earlier and first.run(saved) == earlier:
        return play(saved, trials)
    with suppress(ImportError):  # the function may import torch itself, which is too late to limit it
        import_module("torch")
    env = gymnasium.make(task_id(first.task), network=first.network)
    # Libraries seed global generators, so two threads must not train at once.
    with closing(env), in_turn(trainer), _one_thread():
        try:
            with part(0, 0.95):
                made = resolve(trainer.source, "controller")(env, seed)
            controller = Entrant(trainer.name, _as_source(made, env))
        except Exception as error:
            return [{"error": f"training failed: {describe(error)}"}] * len(trials), {}
        with part(0.95, 1):
            found, _ = play(controller, trials)
        if file and is_sb3_model(made) and hasattr(made, "learn"):
            with suppress(Exception):  # a model may hold what cannot be saved, and its figures still count
                return found, model_files(made, file)
        return found, {}


def _as_source(made: Any, env: Any) -> Any:
    """A user's own function or object acts in the task's units. Any other source says what it acts in."""
    if isinstance(made, Shielded):
        return replace(made, bare=_as_source(made.bare, env))
    if isinstance(made, IntoTask):
        return made.policy
    if isinstance(made, str | Path | type) or type(made).__module__.startswith("dmac_gym."):
        return made
    if not is_policy(made) and not callable(made):
        raise ValueError(f"it returned {made!r:.60}; return a model, or a function of the observation")
    return (
        made
        if (task_stamp(made) if is_policy(made) else first_argument(made) == "env")
        else task_policy(made, env)
    )


@contextmanager
def _one_thread() -> Iterator[None]:
    """The last bits of a sum depend on the number of threads, and training magnifies them."""
    torch = sys.modules.get("torch")
    before = torch and torch.get_num_threads()
    try:
        if torch:
            torch.set_num_threads(1)
        with one_blas_thread():
            yield
    finally:
        if torch:
            torch.set_num_threads(before)
