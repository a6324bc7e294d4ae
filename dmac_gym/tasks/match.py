"""A game as users play it, in a task's units and for its reward. Every environment is built on `Match`."""

from collections.abc import Callable
from typing import Any, TypeAlias

from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import located
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.disturbances.mixed import merged_moves
from dmac_gym.game.dynamics.kernels import scale_rows
from dmac_gym.game.dynamics.plant import require_finite_action
from dmac_gym.game.game import Game, Outcome, ResetOptions
from dmac_gym.game.protocol import SIDES, Side
from dmac_gym.tasks.rewards import Reward
from dmac_gym.tasks.table import task_row
from dmac_gym.tasks.units import Units

Filter: TypeAlias = Callable[[Floats, Mask], Floats]  # from flows, and the active copies, to flows


class Role:
    """One side that a user plays: what it is shown, and what its actions mean."""

    def __init__(self, game: Game, side: Side, task: str | None) -> None:
        self.game, self.side, self.task = game, side, task
        self.units: Units = located(task_row(task).units[side])(game.network, game.rules)
        self.unit: Floats | None = None  # what an action of 1 stands for, as of the last observation

    def spaces(self) -> tuple[Box, Box]:
        """For one copy's observations and actions."""
        return self.units.spaces(self.game, self.task)

    def observe(self, local: Floats) -> Floats:
        """The batch of observations, from the plant's."""
        observations, self.unit = self.units.show(self.game, local)
        return observations

    def moves(self, action: ArrayLike, name: str = "the action") -> Floats:
        """A fresh batch of flows or pushes, in the plant's units."""
        moves = self.game.read_action(self.side, action, name)
        if self.unit is not None:
            scale_rows(moves, self.unit)
        return self.units.confine(moves)


class Match:
    """The user plays `side` against a built-in opponent; or with `side=None`, both sides."""

    opponent: Mover | None = None

    def __init__(self, game: Game, task: str | None, side: Side | None) -> None:
        self.game, self.task = game, task
        self.roles = {each: Role(game, each, task) for each in SIDES if side in (each, None)}
        self.role = self.roles[side or "controller"]
        self.reward: Reward = located(task_row(task).reward)(game)
        # A step that is refused keeps the opponent's move, so that trying again draws nothing new.
        self._reply: Floats | None = None

    def reset(self, which: Ints, start: ResetOptions) -> Floats:
        """Begin new episodes in these copies. Returns the plant's observation of every copy."""
        disturbance = self.opponent if self.role.side == "controller" else None
        self.reward.check(start, disturbance)
        self.game.reset(which, start, self.opponent)
        self.reward.reset(which, disturbance)
        self._reply = None
        return self.game.plant.observe()

    def step(self, action: ArrayLike, active: Mask, shield: Filter | None = None) -> tuple[Outcome, Any]:
        """The game's step against the opponent, and the user's reward."""
        moves = self.role.moves(action)
        if self._reply is None:
            require_finite_action(moves, active)  # before the opponent draws anything
            self._reply = merged_moves(self.game.opponents, active)
        if self.role.side == "controller":
            flows = shield(moves, active) if shield else moves
            outcome, reward = self.reward.play(flows, self._reply, active)
        else:
            outcome, reward = self.reward.play(self._reply, moves, active)
            reward = -reward
        self._reply = None
        return outcome, reward
