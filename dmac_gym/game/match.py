"""One side of a game against a built-in opponent. Every one-sided environment is a thin shell on this."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym.disturbances import Disturbance
from dmac_gym.dynamics.kernels import all_finite
from dmac_gym.dynamics.plant import require_finite_action
from dmac_gym.game.game import Game, Outcome, Start
from dmac_gym.game.players import Player, make_disturbance
from dmac_gym.game.seat import Seat
from dmac_gym.policies.protocol import Side


class Match:
    def __init__(
        self, game: Game, side: Side, opponent: Any, name: str | None = None, *, seat: Seat | None = None
    ) -> None:
        self.game, self.seat = game, seat or Seat(game, side)
        self.sign = -1.0 if side == "controller" else 1.0  # of the stage cost in the reward
        self._play = game.step  # a task puts its reward around it
        self.set_opponent(opponent, name)
        # Each opponent with the copies that face it. There are several only while a swap is under way.
        self._playing: dict[Disturbance | Player, Mask] = {}
        self._move_opponents: Callable[[Mask], Floats] = self._move_each
        # A step that is refused keeps the opponent's move, so that trying again draws nothing new.
        self._reply: Floats | None = None
        # What a wrapper does to this side's checked actions, in the plant's units, given who is active.
        self.filter: Callable[[Floats, Mask], Floats] | None = None

    def set_opponent(self, opponent: Any, name: str | None = None) -> None:
        self._next = (
            make_disturbance(self.game, opponent, name)
            if self.seat.side == "controller"
            else Player(self.game, "controller", opponent, name)
        )

    @property
    def reactive(self) -> bool:
        """Whether the opponent's moves may depend on this side's."""
        return self._next.reactive

    def reset(self, which: Ints, start: Start) -> Floats:
        """Begin new episodes in these copies. Returns the plant's observation of every copy."""
        self.game.reset(which, start)
        self._playing.setdefault(self._next, np.zeros(self.game.plant.copies, dtype=bool))
        for opponent, facing in self._playing.items():
            facing[which] = opponent is self._next
        self._playing = {opponent: facing for opponent, facing in self._playing.items() if facing.any()}
        self._move_opponents = self._next.move if len(self._playing) == 1 else self._move_each
        self._next.start(which.tolist())
        self._reply = None
        return self.game.plant.observe()

    def step(self, action: Floats, active: Mask) -> Outcome:
        """The game's step, for an action from `seat.read_action`."""
        if self._reply is None:
            if not all_finite(action):
                require_finite_action(action, active)  # before the opponent draws anything
            self._reply = self._move_opponents(active)
        if self.filter is not None:
            action = self.filter(action, active)
        u, w = (action, self._reply) if self.sign < 0 else (self._reply, action)
        outcome = self._play(u, w, active)
        self._reply = None
        return outcome

    def _move_each(self, active: Mask) -> Floats:
        first, *others = self._playing
        moves = first.move(active & self._playing[first]).copy()
        for opponent in others:
            facing = self._playing[opponent]
            moves[facing] = opponent.move(active & facing)[facing]
        return moves
