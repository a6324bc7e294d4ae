"""The tasks by name. Registering the environments reads this file, so it imports nothing slow."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from dmac_gym._support.checks import one_of
from dmac_gym.game.rules import NETWORK_OPTIONS
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.load import load_with_default

if TYPE_CHECKING:
    from dmac_gym.tasks.base import TaskMatch

TASK_NETWORK = "tree:7"  # the default
MIXED = ("noise", "step", "sine")


@dataclass(frozen=True)
class Task:
    match: str  # "file:Class" in this package, which has the units and the reward
    opponents: tuple[str, ...]  # one is drawn for each episode
    flaws: Mapping[str, Any] = field(default_factory=dict)
    side: Literal["controller", "adversary"] = "controller"
    candidates: str | None = None  # for a network that has none of its own

    @property
    def kind(self) -> type["TaskMatch"]:
        file, _, name = self.match.partition(":")
        kind: type[TaskMatch] = getattr(import_module(f"dmac_gym.{file}"), name)
        return kind


def _slow(**flaws: float) -> Task:
    return Task("tasks.v1:TrueCostTask", MIXED, flaws, candidates="slow")


# A name without a version is that of a -v0 task.
TASKS = {
    "Noise": Task("classic.tasks:RegretTask", ("noise",)),
    "Mixed": Task("classic.tasks:RegretTask", MIXED),
    "Sensor": Task("classic.tasks:RegretTask", MIXED, {"sensor_noise": 0.5}),
    "Delay": Task("classic.tasks:RegretTask", MIXED, {"delay": 3}),
    "Limit": Task("classic.tasks:RegretTask", MIXED, {"flow_limit": 0.5}),
    "Drift": Task("classic.tasks:RegretTask", MIXED, {"drift": 0.05}),
    "Attack": Task("classic.attack_task:AttackTask", ("minimax",), side="adversary"),
    "Mixed-v1": _slow(),
    "Sensor-v1": _slow(sensor_noise=1.0),
    "Delay-v1": _slow(delay=8),
    "Limit-v1": _slow(flow_limit=2.0),
    "Drift-v1": _slow(drift=0.02),
    "Flawed-v1": _slow(sensor_noise=0.5, delay=4, flow_limit=4.0, drift=0.01),
}
BENCHMARK_TASKS = ("Mixed-v1", "Sensor-v1", "Delay-v1", "Limit-v1", "Drift-v1", "Flawed-v1")


def task_name(given: object, known: Collection[str] = TASKS) -> str:
    """A task's name, from that name in any case or from its environment's id."""
    if isinstance(given, str):
        bare = given.removeprefix("dmac_gym/").capitalize().removesuffix("-v0")
        given = bare if bare in known else given
    return one_of("task", given, known)


def task_id(name: str) -> str:
    return f"dmac_gym/{name}" if "-v" in name else f"dmac_gym/{name}-v0"


def read_network(source: NetworkSource, given: Mapping[str, Any], task: str | None = None) -> Network:
    """With the `candidates`, `models` and `b` among a caller's `**rules`, or else the task's candidates."""
    options = {name: given[name] for name in NETWORK_OPTIONS if name in given}
    return load_with_default(source, None if task is None else TASKS[task_name(task)].candidates, **options)


def task_flaws(task: str | None) -> dict[str, Any]:
    return {} if task is None else dict(TASKS[task_name(task)].flaws)
