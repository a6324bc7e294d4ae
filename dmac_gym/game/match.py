"""One side of a game against a built-in opponent. Every one-sided environment is a thin shell on this."""

from collections.abc import Callable
from typing import Any

from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.game.context import Context
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.disturbances.mixed import merged_moves
from dmac_gym.game.dynamics.kernels import scale_rows
from dmac_gym.game.dynamics.plant import limit_power, require_finite_action
from dmac_gym.game.game import Game, Outcome, Start
from dmac_gym.game.protocol import Side


class Match:
    """A task is a subclass, with a `unit` for its actions, and its own `observe` and `play`."""

    terminates = False  # whether the horizon ends the problem, and does not only cut it short

    def __init__(self, game: Game, side: Side, opponent: Mover) -> None:
        self.game, self.side = game, side
        self._sees_local = (side, game.rules.observation) == ("controller", "local")
        self.unit: Floats | None = None  # what an action of 1 stands for, as of the last observation
        # What a wrapper does to this side's checked actions, in the plant's units, given who is active.
        self.filter: Callable[[Floats, Mask], Floats] | None = None
        # A step that is refused keeps the opponent's move, so that trying again draws nothing new.
        self._reply: Floats | None = None
        self.set_opponent(opponent)

    def set_opponent(self, opponent: Mover) -> None:
        """For the episodes that begin from now on."""
        self.opponent = opponent

    def spaces(self) -> tuple[Box, Box]:
        """For one copy's observations and actions."""
        context = Context(self.game, self.side)
        return context.observation_space, context.action_space

    def reset(self, which: Ints, start: Start) -> Floats:
        """Begin new episodes in these copies. Returns the plant's observation of every copy."""
        self.game.reset(which, start, self.opponent)
        self._reply = None
        return self.game.plant.observe()

    def observe(self, local: Floats) -> Floats:
        """This side's batch of observations, from the plant's."""
        return local if self._sees_local else self.game.observe(self.side, local, self.game.rules.observation)

    def step(self, action: ArrayLike, active: Mask) -> tuple[Outcome, Any]:
        """The game's step, and this side's reward."""
        moves = self.game.read_action(self.side, action)
        if self.unit is not None:
            scale_rows(moves, self.unit)
        if self.side == "adversary":
            limit_power(moves, self.game.rules.power)
        if self._reply is None:
            require_finite_action(moves, active)  # before the opponent draws anything
            self._reply = merged_moves(self.game.opponents, active)
        if self.filter is not None:
            moves = self.filter(moves, active)
        played = self.play(moves, self._reply, active)
        self._reply = None
        return played

    def play(self, moves: Floats, reply: Floats, active: Mask) -> tuple[Outcome, Any]:
        if self.side == "controller":
            outcome = self.game.step(moves, reply, active)
            return outcome, -self.game.stage_cost(outcome)
        outcome = self.game.step(reply, moves, active)
        return outcome, self.game.stage_cost(outcome)

    def edge_rewards(self) -> Floats:
        """`(K, E)`: each edge's own reward for the last step."""
        return -self.game.per_edge(self.game.node_costs())
