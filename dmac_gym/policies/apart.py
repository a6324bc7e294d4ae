"""Plays each episode of a batch with a policy of its own, for one that would let them affect each other."""

from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.game.context import Context, Facts
from dmac_gym.game.policy import Back, BatchPolicy, Turn
from dmac_gym.policies.loader import fit
from dmac_gym.policies.sources import Source
from dmac_gym.policies.wrappers import batched


class _OneCopy:
    """One copy of a game, read as a game with a batch of one."""

    single = False

    def __init__(self, game: Facts, copy: int) -> None:
        self.network, self.rules, self.gamma = game.network, game.rules, game.gamma
        self._game, self._row = game, slice(copy, copy + 1)

    def tell(self, name: str) -> Any:
        told = self._game.tell(name)
        return type(told)(*(each[self._row] for each in told)) if isinstance(told, tuple) else told[self._row]

    def note_shield(self, name: str, nodes: Mask) -> None:
        self._game.note_shield(name, nodes)


class Apart(BatchPolicy):
    def __init__(self, source: Source, game: Facts, copies: int) -> None:
        self._contexts = [Context(_OneCopy(game, k), "controller") for k in range(copies)]
        self._policies = [batched(fit(source, each)) for each in self._contexts]
        self.differentiable = self._policies[0].differentiable

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, Any]:
        actions, state, _ = self._ask("respond", seen, turn, state)
        return np.concatenate(actions), state

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, Any, Back]:
        actions, state, backs, turns = self._ask("traced", seen, turn, state)

        def back(d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
            steps = zip(backs, d_actions[:, None], d_state or [None] * len(seen), strict=True)
            d_seen, d_state = zip(*(each(*later) for each, *later in steps), strict=True)
            if turns[0].d_sent is not None:
                turn.add_d_sent(np.concatenate([each.d_sent for each in turns]))
            return np.concatenate(d_seen), d_state

        return np.concatenate(actions), state, back

    def _ask(self, method: str, seen: Floats, turn: Turn, state: Any) -> list[Any]:
        """Each part of the policies' answers, for all copies; and last their turns."""
        turns = [Turn(each, turn.starts[k : k + 1]) for k, each in enumerate(self._contexts)]
        calls = zip(self._policies, seen[:, None], turns, state or [None] * len(seen), strict=True)
        return [*zip(*(getattr(policy, method)(*call) for policy, *call in calls), strict=True), turns]
