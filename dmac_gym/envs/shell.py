"""What the environments share, whichever library they are for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmac_gym._support.checks import located, notify
from dmac_gym.game.context import GameAttributes
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.game import Game, ResetOptions
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import read_rules, rule_fields
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.players import make_opponent
from dmac_gym.tasks.match import Filter, Match
from dmac_gym.tasks.table import NOT_IN_TASKS, read_network, task_name, task_row

OPPONENTS = {"controller": "disturbance", "adversary": "controller"}  # by the user's side


class Shell(GameAttributes):
    """An environment around a match. Its rules can be read as attributes, but not changed."""

    _game: Game

    def _begin(self, match: Match) -> None:
        self._game, self._match = match.game, match


def _fixed(name: str) -> property:
    inherited = getattr(GameAttributes, name, None)

    def read(env: Shell) -> Any:
        if inherited:
            return inherited.fget(env)
        return vars(env)[name] if name in vars(env) else getattr(env.rules, name)

    def write(env: Shell, value: object) -> None:
        # A user's subclass may keep its arguments under the rules' names, as in `self.delay = delay`.
        if inherited or type(env).__module__.startswith("dmac_gym."):
            raise AttributeError(
                f"{name} is fixed when an environment is made; make another one, with {name}=..."
            )
        if "_game" in vars(env) and not np.array_equal(value, rule := getattr(env.rules, name)):  # type: ignore[arg-type]
            notify(f"{type(env).__name__}.{name} is set, but its game still has {name}={rule!r}")
        vars(env)[name] = value

    return property(read, write)


for _name in ("network", "rules", *(rule.name for rule in rule_fields())):
    setattr(Shell, _name, _fixed(_name))


def _opponent(name: str) -> property:
    def require_side(env: "OneSidedEnv") -> None:
        if name != OPPONENTS[env.side]:
            raise AttributeError(f"you play the {env.side}; the opponent here is the {OPPONENTS[env.side]}")

    def read(env: "OneSidedEnv") -> Any:
        require_side(env)
        return env._match.opponent and env._match.opponent.source

    def write(env: "OneSidedEnv", opponent: Any) -> None:
        require_side(env)
        env.set_opponent(opponent)

    return property(read, write)


class OneSidedEnv(Shell):
    """The user plays one side against a built-in opponent."""

    disturbance, controller = _opponent("disturbance"), _opponent("controller")
    _shield: Filter | None = None

    @property
    def side(self) -> Side:
        return self._match.role.side

    def set_opponent(self, opponent: Any) -> None:
        """Face another disturbance, or another controller, from the next reset on."""
        self._match.opponent = opponent_for(self._match, opponent)

    def _step_through(self, wrapper: Any, action: Any, shield: Filter) -> Any:
        """Step a wrapper of this environment, with `shield` on the flows that arrive here.

        Wrappers pass on nothing but the action, so the shield has to wait here during the step.
        """
        if self._shield is not None:
            raise ValueError("this environment is shielded or guarded twice, which voids a promise; use one")
        self._shield = shield
        try:
            return wrapper.step(action)
        finally:
            self._shield = None


def make_match(
    caller: str,
    task: str | None,
    side: Side | None,
    network: NetworkSource,
    copies: int | None,
    opponent: Any,
    given: Mapping[str, Any],
    **defaults: Any,
) -> Match:
    """The match for an environment's arguments. `given` is its `**rules`. No `task` is the paper's game.

    The user plays `side`, or both if that is None. An `opponent` of None is the task's own.
    """
    row = task_row(task := task and task_name(task))
    if side is None and len(row.units) == 1:
        raise ValueError(f"only the {row.side} can play the task {task}; give a -v1 task, such as 'Mixed-v1'")
    if task:
        defaults = {"gamma": 0, "initial_std": 0, **row.flaws}
        opponent = (
            (row.opponents if row.opponents[1:] else row.opponents[0]) if opponent is None else opponent
        )
    rules = read_rules(caller, given, NOT_IN_TASKS if task else (), **defaults)
    located(row.reward).check_rules(rules)
    match = Match(Game(read_network(network, given, task), copies, rules), task, side)
    if side:
        match.opponent = opponent_for(match, opponent)
    else:
        match.reward.check(ResetOptions(), None)
    return match


def require_edges(task: str | None, side: Side = "controller") -> None:
    if "adversary" in (side, task_row(task).side):
        raise ValueError(
            f"in {task or 'this game'} the learner pushes on nodes, so it has no agent per edge; use an "
            "environment in which it is the controller"
        )


def opponent_for(match: Match, given: Any) -> Mover:
    opponent = make_opponent(match.game, match.role.side, given, boxed=match.reward.boxes_pushes)
    match.reward.check(ResetOptions(), opponent if match.role.side == "controller" else None)
    return opponent
