"""The views that `train` offers. A view is a kind of policy, with the way that it learns and is scored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dmac_gym.game.protocol import SIDES, Side
from dmac_gym.tasks.table import BENCHMARK_TASKS, MIXED


@dataclass(frozen=True)
class View:
    """One row of `VIEWS`. Classes are named as "folder.file:Class", and are imported when needed."""

    learner: str
    scorer: str
    steps: Mapping[str, int]  # the default number of samples, for each algorithm that it has
    learning_rate: float
    layers: tuple[int, ...]
    sides: tuple[Side, ...] = SIDES  # those that learn a policy
    defaults: Mapping[str, Any] = field(default_factory=dict)  # in place of those of `TrainingOptions`
    task: str | None = None  # the one whose candidates its network has, unless the options name another


_CLASSIC = "classic.learner:Learner", "classic.scores:Scorer"
VIEWS = {
    "shared": View(*_CLASSIC, {"ppo": 4_000_000, "sac": 1_000_000}, 1.5e-3, (32, 32)),
    "whole": View(*_CLASSIC, {"ppo": 400_000, "sac": 60_000}, 5e-4, (64, 64)),
    "graph": View(
        "learning.graph_learner:GraphLearner",
        "learning.scores:TaskScorer",
        {"gradient": 15_000_000},
        5e-3,
        (32,),
        sides=("controller",),  # a game's adversary is a set of disturbances
        defaults={"algorithm": "gradient", "disturbances": MIXED},
        task=BENCHMARK_TASKS[0],
    ),
}
