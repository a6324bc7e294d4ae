"""The `predict` that this package's policies with memory share."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import notify
from dmac_gym.game.context import Known
from dmac_gym.game.dynamics.kernels import EVIDENCE, LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.policy import BoundPolicy


class Cohort(NamedTuple):
    """Copies whose episodes began together. Mostly that is all of them."""

    copies: Ints
    t: Ints  # of the step that the memory is from
    memory: Any


class State(NamedTuple):
    t: Ints
    flows: Floats
    stirred: Any  # per copy, whether any level was off 0
    cohorts: list[Cohort]


class RecurrentPolicy(BoundPolicy):
    """The game's clock says where an episode begins, so a caller may drop `episode_start` and `state`."""

    needs_local = True
    _last: State | None = None  # for a caller who drops the state

    @abstractmethod
    def advance(self, observations: Floats, known: Known, memory: Any, copies: Ints) -> tuple[Floats, Any]:
        """The `(K, E)` flows of these copies of the game, and their next memory.

        `memory` is None at the first step. It must be left as it is, since a step may be asked for again.
        """

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, State]:
        """The float32 flows for one observation or a batch, and the state for the next call."""
        batch, single = self._rows(observation)
        if state is not None and not (isinstance(state, State) and len(state.t) == len(batch)):
            raise ValueError(
                "the policy got a state that is not that of these episodes; hand back what its last predict "
                "returned, or None at the start"
            )
        last = state or (self._last if self._last and len(self._last.t) == len(batch) else None)
        known = self._known(batch, last, episode_start)
        flows, cohorts = np.empty(known.last_flows.shape, np.float32), []
        left = np.ones(len(batch), bool)
        for copies, t, memory in last.cohorts if last else ():
            if (goes_on := known.t[copies] == t + 1).any():
                chosen, memory = self._advance(batch, known, memory, copies)
                flows[copies[goes_on]], left[copies[goes_on]] = chosen[goes_on], False
                cohorts.append(Cohort(copies, t + 1, memory))
        if len(copies := left.nonzero()[0]):
            if known.t[copies].any():
                notify(
                    "the policy did not see the step before this one, so its memory starts again; call "
                    "predict once per step, or hand back the state that it returns"
                )
            flows[copies], memory = self._advance(batch, known, None, copies)
            cohorts.append(Cohort(copies, known.t[copies], memory))
        following = State(known.t, flows.copy(), batch[..., LEVEL].any(axis=1), cohorts)
        self._last = following if state is None else None
        return (flows[0] if single else flows), following

    def _advance(self, batch: Floats, known: Known, memory: Any, copies: Ints) -> tuple[Floats, Any]:
        if len(copies) < len(batch):
            batch, known = batch[copies], Known(*(each[copies] for each in known))  # type: ignore[arg-type]
        return self.advance(batch, known, memory, copies)

    def _known(self, batch: Floats, last: State | None, episode_start: Any) -> Known:
        if self.context.playing().has_game:
            return self.context.known(batch)
        # With a bare network there is no clock to read, so the policy counts for itself.
        t, flows = np.zeros(len(batch), np.int64), np.zeros((len(batch), self.network.n_edges))
        if last:
            if episode_start is None:  # with no past, only a first push from rest goes on with an episode
                has_past = batch[..., [PREVIOUS_LEVEL, EVIDENCE]].any(axis=(1, 2))
                episode_start = ~has_past & (last.stirred | ~batch[..., LEVEL].any(axis=1))
            goes_on = np.logical_not(episode_start).reshape(-1)
            t, flows = (last.t + 1) * goes_on, flows + last.flows * goes_on[:, None]
        return Known(t, flows[:, None][:, :0], flows)
