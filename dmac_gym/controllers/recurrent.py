"""A memory for each episode, for policies that cannot be told where one begins."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import notify
from dmac_gym.controllers.base import BoundPolicy, as_rows
from dmac_gym.game.context import Known, require_same_network
from dmac_gym.game.dynamics.kernels import EVIDENCE, LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.policy import Turn


class Cohort(NamedTuple):
    """Copies whose episodes began together, and so share one memory. Usually that is all the copies."""

    copies: Ints
    t: Ints  # of the step that the memory is from
    memory: Any


class Cohorts(NamedTuple):
    """A recurrent policy's memory, as `predict` returns it."""

    t: Ints
    flows: Floats
    off_rest: Any  # per copy, whether any level was not 0
    cohorts: list[Cohort]


class RecurrentPolicy(BoundPolicy):
    """The game's clock says where an episode begins, so a caller may drop `episode_start` and `state`."""

    needs_local = True

    @abstractmethod
    def advance(
        self, seen: Floats, known: Known, memory: Any, copies: Ints, turn: Turn
    ) -> tuple[Floats, Any]:
        """The actions of these copies of the game, and their next memory. `seen` and `known` are theirs.

        `memory` is None at the first step. It must be left as it is, since a step may be asked for again.
        """

    def respond(self, seen: Floats, turn: Turn, last: Any) -> tuple[Floats, Cohorts]:
        if last is not None and not (isinstance(last, Cohorts) and len(last.t) == len(seen)):
            raise ValueError(
                "the policy got a state that is not that of these episodes; hand back what its last predict "
                "returned, or None at the start"
            )
        require_same_network(self.network, turn.context.network)
        seen = as_rows(seen)
        known = turn.known if turn.context.has_game else self._counted(seen, last, turn.starts)
        width = self.network.n_edges if self.side == "controller" else self.network.n_nodes
        actions, cohorts, left = np.empty((len(seen), width), np.float32), [], np.ones(len(seen), bool)
        for copies, t, memory in last.cohorts if last else ():
            if (goes_on := known.t[copies] == t + 1).any():
                chosen, memory = self._advance(seen, known, memory, copies, turn)
                actions[copies[goes_on]], left[copies[goes_on]] = chosen[goes_on], False
                cohorts.append(Cohort(copies, t + 1, memory))
        if len(copies := left.nonzero()[0]):
            if (known.t * turn.wanted)[copies].any():
                notify(
                    "the policy did not see the step before this one, so its memory starts again; call "
                    "predict once per step, or hand back the state that it returns"
                )
            actions[copies], memory = self._advance(seen, known, None, copies, turn)
            cohorts.append(Cohort(copies, known.t[copies], memory))
        return actions, Cohorts(known.t, actions.copy(), seen[..., LEVEL].any(axis=1), cohorts)

    def _advance(self, seen: Floats, known: Any, memory: Any, copies: Ints, turn: Turn) -> tuple[Floats, Any]:
        if len(copies) < len(seen):
            seen, known = seen[copies], type(known)(*(each[copies] for each in known))
        return self.advance(seen, known, memory, copies, turn)

    def _counted(self, batch: Floats, last: Cohorts | None, episode_start: Any) -> Known:
        """A bare network has no clock to read, so the policy counts the steps itself."""
        t, flows = np.zeros(len(batch), np.int64), np.zeros((len(batch), self.network.n_edges))
        if last:
            if episode_start is None:  # no past means a new episode, unless this is the first push after rest
                has_past = batch[..., [PREVIOUS_LEVEL, EVIDENCE]].any(axis=(1, 2))
                episode_start = ~has_past & (last.off_rest | ~batch[..., LEVEL].any(axis=1))
            goes_on = np.logical_not(episode_start).reshape(-1)
            t, flows = (last.t + 1) * goes_on, flows + last.flows * goes_on[:, None]
        return Known(t, flows[:, None][:, :0], flows, flows)
