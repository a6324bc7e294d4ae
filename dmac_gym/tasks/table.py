"""The tasks by name: which side learns, against what, and on which plant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from dmac_gym._checks import one_of

TASK_NETWORK = "tree:7"  # the default
MIXED = ("noise", "step", "sine")


@dataclass(frozen=True)
class Task:
    opponents: tuple[str, ...]  # one is drawn for each episode
    flaws: Mapping[str, Any] = field(default_factory=dict)
    side: Literal["controller", "adversary"] = "controller"


TASKS = {
    "Noise": Task(("noise",)),
    "Mixed": Task(MIXED),
    "Sensor": Task(MIXED, {"sensor_noise": 0.5}),
    "Delay": Task(MIXED, {"delay": 3}),
    "Limit": Task(MIXED, {"flow_limit": 0.5}),
    "Drift": Task(MIXED, {"drift": 0.05}),
    "Attack": Task(("minimax",), side="adversary"),
}


def task_name(given: object) -> str:
    """A task's name, from that name in any case or from its environment's id."""
    if isinstance(given, str):
        bare = given.removeprefix("dmac_gym/").removesuffix("-v0").capitalize()
        given = bare if bare in TASKS else given
    return one_of("task", given, TASKS)
