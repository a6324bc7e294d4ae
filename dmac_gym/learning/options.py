"""The options of a training run. They are also its flags and its saved record."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import wraps
from typing import Any, Self, TypeVar

from dmac_gym._support.checks import finite_number, located, one_of, whole_number
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import NETWORK_OPTIONS, Rules, rule_fields, with_rule_fields
from dmac_gym.learning.views import VIEWS
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.policies.sources import label
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASK_NETWORK, TASKS, read_network, task_name

ROLES = ("controller", "adversary", "game")
FIXED_RULES = ("gamma", "initial_std", "action_bound")  # a learner plays from rest, for the plain cost
POSITIONAL_RULES = ("horizon", "power", "observation")
MAX_LAYERS, MAX_WIDTH = 16, 4096

Options = TypeVar("Options", bound=type[Any])


def at_least_one(name: str, given: Any) -> tuple[Any, ...]:
    """An argument that may be one value or a list of them."""
    if not (values := tuple(given) if isinstance(given, list | tuple) else (given,)):
        raise ValueError(f"{name} is empty; give at least one")
    return values


def _defaults_from_task(options: Options) -> Options:
    """Fill omitted options from the task and the view. Only the constructor knows which were omitted."""
    init = options.__init__

    @wraps(init)
    def construct(*arguments: Any, **keywords: Any) -> None:
        given = inspect.signature(init).bind(*arguments, **keywords).arguments
        if given.get("task") is not None:
            task = TASKS[task_name(given["task"])]
            opponents = "disturbances" if task.side == "controller" else "controllers"
            given = {"role": task.side, opponents: task.opponents, **task.flaws, **given}
        if given.get("view") in VIEWS:
            given = {**VIEWS[given["view"]].defaults, **given}
        init(**given)

    options.__init__ = construct
    return options


@_defaults_from_task
@dataclass(frozen=True)
class TrainingOptions(with_rule_fields(FIXED_RULES + POSITIONAL_RULES)):  # type: ignore[misc]
    """What to train.

    Args:
        role: "controller", "adversary", or "game", which alternates the two.
        network: what to train on. By default a mixed graph for a shared controller, else `tree:31`;
            in the graph view, small ones that it keeps drawing.
        disturbances: those that a controller meets, one drawn per episode. A game adds past adversaries.
        controllers: those that an adversary meets, likewise.
        view: "shared", one small policy for every node of any network; "whole", one for this network; or
            "graph", a recurrent controller for the -v1 tasks on any network.
        algorithm: "ppo" or "sac". The graph view takes only "gradient", which goes through the simulator.
        steps: samples per side; in the shared view each node's step is one. The default suits two cores.
        seed: of the learner and its episodes.
        horizon: steps in an episode.
        power: the disturbance's mean w² per node and step.
        observation: "local"; or "levels", in the whole view.
        sensor_noise, delay, flow_limit, drift: the plant's flaws, as for the environments.
        task: a task's name. It sets the role, the opponents and the flaws that you do not give.
        learning_rate: at the start; it then falls. By default 0.0015 shared, 0.0005 whole, or 0.005 graph.
        layers: the widths of the hidden layers. By default (32, 32) shared, (64, 64) whole, (32,) graph.
        candidates, models, b: as for `load_network`.
        objective: what a game's adversary attacks: the "gain", or in the graph view the "score".

    >>> options = TrainingOptions(task="Delay", delay=2, layers=[64])
    >>> options.disturbances, options.delay, options.layers
    (('noise', 'step', 'sine'), 2, (64,))
    """

    role: str = "controller"
    network: NetworkSource | None = None
    disturbances: Sequence[Any] = ("noise",)
    controllers: Sequence[Any] = ("minimax",)
    view: str = "shared"
    algorithm: str = "ppo"
    steps: int | None = None
    seed: int = 0
    horizon: int = Rules.horizon
    power: float = Rules.power
    observation: str = Rules.observation
    _: KW_ONLY
    task: str | None = None
    learning_rate: float | None = None
    layers: Sequence[int] | None = None
    candidates: Any = None
    models: int | None = None
    b: float | None = None
    objective: str = "gain"

    def __post_init__(self) -> None:
        one_of("role", self.role, ROLES)
        one_of("algorithm", self.algorithm, VIEWS[one_of("view", self.view, VIEWS)].steps)
        whole_number("horizon", self.horizon, 2)
        is_graph_game = (self.role, self.view) == ("game", "graph")
        if one_of("objective", self.objective, ("gain", "score")) == "score" and not is_graph_game:
            raise ValueError("only a game in the graph view trains against attacks on the score; use those")
        checked: dict[str, Any] = {
            "steps": None if self.steps is None else whole_number("steps", self.steps, 1),
            "seed": whole_number("seed", self.seed, 0, 2**31),
            **self.rules.record(FIXED_RULES),
        }
        if self.task is not None:
            checked["task"] = task_name(self.task)
            if self.role == "controller" != TASKS[checked["task"]].side:
                raise ValueError(f"{checked['task']} is a task for an adversary; leave out the role")
        if self.learning_rate is not None:
            checked["learning_rate"] = finite_number("learning_rate", self.learning_rate, most=1)
        if self.layers is not None:
            if not isinstance(self.layers, list | tuple) or len(self.layers) > MAX_LAYERS:
                raise ValueError(
                    f"layers must be up to {MAX_LAYERS} widths, like (64, 64), not {self.layers!r:.60}"
                )
            checked["layers"] = tuple(whole_number("a layer's width", n, 1, MAX_WIDTH) for n in self.layers)
        for name in ("disturbances", "controllers"):
            checked[name] = at_least_one(name, getattr(self, name))
        self.__dict__.update(checked)
        located(VIEWS[self.view].learner).check(self)

    @property
    def tasks(self) -> Sequence[str]:
        """Those that the graph view trains on."""
        return BENCHMARK_TASKS if self.task is None else [self.task]

    def loaded_network(self) -> Network:
        """The run's network. The graph view is scored on it, even where it trains on others."""
        source, given = self.filled().network, {name: getattr(self, name) for name in NETWORK_OPTIONS}
        task = self.task or VIEWS[self.view].task
        return read_network(TASK_NETWORK if source is None else source, given, task)

    @property
    def rules(self) -> Rules:
        given = {rule.name: getattr(self, rule.name) for rule in rule_fields(FIXED_RULES)}
        return Rules(gamma=0, initial_std=0, **given)

    @property
    def sides(self) -> tuple[Side, ...]:
        """Those that learn a policy."""
        return tuple(side for side in VIEWS[self.view].sides if self.role in (side, "game"))

    def opponents(self, side: Side) -> Sequence[Any]:
        return self.disturbances if side == "controller" else self.controllers

    def filled(self) -> Self:
        """These options with their defaults made explicit."""
        view = VIEWS[self.view]
        return replace(
            self,
            network=located(view.learner).usual_network(self) if self.network is None else self.network,
            steps=self.steps or view.steps[self.algorithm],
            learning_rate=self.learning_rate or view.learning_rate,
            layers=view.layers if self.layers is None else self.layers,
        )

    def record(self) -> dict[str, Any]:
        """As plain JSON. An object is recorded only by its name, in angle brackets."""

        def plain(value: Any) -> Any:
            if isinstance(value, tuple | list):
                return [plain(item) for item in value]
            if isinstance(value, str | os.PathLike):
                return os.fspath(value)
            return value if value is None or isinstance(value, int | float) else f"<{label(value)}>"

        return {field.name: plain(getattr(self, field.name)) for field in fields(self)}
