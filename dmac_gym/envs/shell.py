"""What the environments share, whichever library they are for."""

from collections.abc import Mapping
from typing import Any, NoReturn

from dmac_gym.game.context import GameAttributes
from dmac_gym.game.game import Game
from dmac_gym.game.match import Match
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import read_rules, rule_fields
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.players import make_opponent
from dmac_gym.tasks.base import TaskMatch
from dmac_gym.tasks.table import TASKS, read_network, task_name

OPPONENTS = {"controller": "disturbance", "adversary": "controller"}  # by the user's side


class Shell(GameAttributes):
    """An environment around a game. Its rules can be read as attributes, and setting one is refused."""

    _game: Game


def _fixed(name: str) -> property:
    def refuse(env: Shell, value: object) -> NoReturn:
        raise AttributeError(
            f"{name} is fixed when an environment is made; make another one, with {name}=..."
        )

    own = getattr(GameAttributes, name, None)
    return property(own.fget if own else lambda env: getattr(env.rules, name), refuse)


for _name in ("network", "rules", *(rule.name for rule in rule_fields())):
    setattr(Shell, _name, _fixed(_name))


def _opponent(name: str) -> property:
    def require_side(env: "OneSidedEnv") -> None:
        if name != OPPONENTS[env.side]:
            raise AttributeError(f"you play the {env.side}; the opponent here is the {OPPONENTS[env.side]}")

    def read(env: "OneSidedEnv") -> Any:
        require_side(env)
        return env._match.opponent.source

    def write(env: "OneSidedEnv", opponent: Any) -> None:
        require_side(env)
        env.set_opponent(opponent)

    return property(read, write)


class OneSidedEnv(Shell):
    """The user plays one side against a built-in opponent."""

    _match: Match
    disturbance, controller = _opponent("disturbance"), _opponent("controller")

    def _begin(self, match: Match) -> None:
        self._game, self._match = match.game, match

    @property
    def side(self) -> Side:
        return self._match.side

    def set_opponent(self, opponent: Any) -> None:
        """Face another disturbance, or another controller, from the next reset on."""
        self._match.set_opponent(make_opponent(self._game, self.side, opponent))


def game_match(
    caller: str,
    side: Side,
    network: NetworkSource,
    copies: int | None,
    opponent: Any,
    given: Mapping[str, Any],
    **defaults: Any,
) -> Match:
    """For an environment's arguments. `given` are its `**rules`."""
    game = Game(read_network(network, given), copies, read_rules(caller, given, **defaults))
    return Match(game, side, make_opponent(game, side, opponent))


def task_match(
    caller: str, task: str, network: NetworkSource, copies: int | None, opponent: Any, given: dict[str, Any]
) -> TaskMatch:
    """Likewise for a task. An `opponent` of None is the task's own."""
    posed = TASKS[task := task_name(task)]
    game = Game(read_network(network, given, task), copies, posed.kind.read_rules(caller, given, posed.flaws))
    if opponent is None:
        opponent = posed.opponents if len(posed.opponents) > 1 else posed.opponents[0]
    return posed.kind(game, task, make_opponent(game, posed.side, opponent))
