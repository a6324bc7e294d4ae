"""What the environments share in which the user plays one side against a built-in opponent."""

from typing import Any

from dmac_gym.game.match import Match
from dmac_gym.game.seat import GameAttributes
from dmac_gym.policies.protocol import Side


class OneSidedEnv(GameAttributes):
    _match: Match

    def _begin(self, match: Match) -> None:
        self._game, self._match = match.game, match

    @property
    def side(self) -> Side:
        return self._match.seat.side

    def set_opponent(self, opponent: Any) -> None:
        """Face another disturbance, or another controller, from the next reset on."""
        self._match.set_opponent(opponent)
