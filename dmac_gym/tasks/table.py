"""The tasks by name. Registering the environments reads this file, so it imports nothing slow."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from dmac_gym._support.checks import one_of
from dmac_gym.game.rules import NETWORK_OPTIONS
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.load import load_with_default

TASK_NETWORK = "tree:7"  # the default
MIXED = ("noise", "step", "sine")
NOT_IN_TASKS = ("gamma", "action_bound", "observation")  # a task has its own reward and spaces


@dataclass(frozen=True)
class Task:
    """One row of the table. Classes are named as "folder.file:Class", and are imported when needed."""

    units: Mapping[str, str]  # for each side that can play it
    reward: str
    opponents: tuple[str, ...]  # one is drawn for each episode
    flaws: Mapping[str, Any] = field(default_factory=dict)
    side: Literal["controller", "adversary"] = "controller"  # the one that a Gymnasium user plays
    candidates: str | None = None  # for a network that has none of its own


def _classic(*opponents: str, **flaws: float) -> Task:
    return Task({"controller": "classic.tasks:ScaledUnits"}, "classic.tasks:RegretReward", opponents, flaws)


def _slow(**flaws: float) -> Task:
    units = {"controller": "tasks.v1:LocalUnits", "adversary": "tasks.v1_adversary:PushUnits"}
    return Task(units, "tasks.v1_reward:ScoreReward", MIXED, flaws, candidates="slow")


# The paper's game, in the plant's units. Its disturbances are those of a default comparison.
GAME = Task(
    {"controller": "tasks.units:Units", "adversary": "tasks.units:AdversaryUnits"},
    "tasks.rewards:Reward",
    (*MIXED, "worst"),
)
# A name without a version is that of a -v0 task.
TASKS = {
    "Noise": _classic("noise"),
    "Mixed": _classic(*MIXED),
    "Sensor": _classic(*MIXED, sensor_noise=0.5),
    "Delay": _classic(*MIXED, delay=3),
    "Limit": _classic(*MIXED, flow_limit=0.5),
    "Drift": _classic(*MIXED, drift=0.05),
    "Attack": Task(
        {"adversary": "classic.tasks:GainUnits"}, "classic.tasks:GainReward", ("minimax",), side="adversary"
    ),
    "Mixed-v1": _slow(),
    "Sensor-v1": _slow(sensor_noise=1.0),
    "Delay-v1": _slow(delay=8),
    "Limit-v1": _slow(flow_limit=2.0),
    "Drift-v1": _slow(drift=0.02),
    "Flawed-v1": _slow(sensor_noise=0.5, delay=4, flow_limit=4.0, drift=0.01),
    "Attack-v1": replace(_slow(), opponents=("minimax",), side="adversary"),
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
    return load_with_default(source, task_row(task).candidates, **options)


def task_row(task: str | None) -> Task:
    return GAME if task is None else TASKS[task_name(task)]
