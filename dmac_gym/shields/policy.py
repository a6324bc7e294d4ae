"""A policy behind the shield."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import float_array, notify, require_finite
from dmac_gym.game.dynamics.kernels import LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.protocol import Policy, ask, lent, offered
from dmac_gym.game.spaces import as_batch, observation_shape
from dmac_gym.shields import local_budget as budgets
from dmac_gym.shields.shield import Shield

_PROPOSAL = "the action proposed to the shield"


class State(NamedTuple):
    memory: Floats  # the shield's
    inner: Any  # the policy's


class ShieldedPolicy:
    """What `load_policy` makes of `shielded(policy)`.

    Attributes:
        gamma: the gain that it promises.
        bare: the source of the policy inside.
    """

    reads_estimator = True

    def __init__(
        self, policy: Policy, shield: Shield, kind: str, *, bare: Any, rebound: Callable[[Any], Policy]
    ) -> None:
        self._policy, self._shield, self._is_local = policy, shield, kind == "local"
        self._shape = observation_shape(shield.network, "controller", kind)
        self.gamma, self.bare, self.rebound = shield.gamma, bare, rebound
        self._report: Floats = np.zeros(2)
        # The last call's observation and memory, for a caller who drops the state.
        self._kept: tuple[Floats, Floats] | None = None
        self.pullback = offered(policy, "pullback") and self._pullback

    @property
    def changed(self) -> Any:
        """The share of edges whose flow the last `predict` changed; one per copy for a batch."""
        return self._report[0]

    @property
    def distance(self) -> Any:
        """How far it changed them, |flows − proposal|."""
        return self._report[1]

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, State]:
        """The shielded float32 flows for one observation or a batch, and the state for the next call."""
        batch, single = self._rows(observation)
        last, continues = self._recall(batch, state, episode_start)
        action, inner = ask(self._policy, observation, state and state.inner, episode_start, deterministic)
        proposals = self._proposals(action, len(batch))
        flows, memory, report = self._shield.step(self._levels(batch), proposals, last, continues)
        self._kept = (batch.copy(), memory) if state is None else None
        flows, self._report = (flows[0], report[:, 0]) if single else (flows, report)
        return flows, State(memory, inner)

    def _pullback(
        self, observation: Floats, d_action: Floats, state: State | None, d_state: State | None
    ) -> tuple[Floats, State]:
        batch, starts = self._rows(observation)[0], np.full(len(observation), state is None)
        last, inner = state or (None, None)
        action = ask(self._policy, observation, inner, starts, True)[0]
        proposals, continues = self._proposals(action, len(batch)), self._follows(batch, last, starts)
        d_memory, d_inner = d_state or (None, None)
        d_x, d_proposals, d_last = self._shield.pullback(
            self._levels(batch), proposals, last, continues, d_action, d_memory
        )
        shown = lent(self._policy, observation)
        d_seen, d_inner = offered(self._policy, "pullback")(shown, d_proposals, inner, d_inner)
        gradient = np.array(d_seen).reshape(batch.shape)
        self._levels(gradient)[:] += d_x
        return gradient.reshape(np.shape(observation)), State(d_last, d_inner)

    def _recall(self, batch: Floats, state: Any, episode_start: Any) -> tuple[Floats | None, Mask]:
        """The last step's memory, and the copies whose episode goes on from it."""
        fits = isinstance(state, State) and self._shield.fits(state.memory, len(batch))
        if state is not None and not fits:
            raise ValueError(
                "the shield got a state that is not that of these episodes; hand back what its last predict "
                "returned, or None at the start"
            )
        starts = np.array(episode_start, bool).ravel()  # None is False
        if len(starts) not in (1, len(batch)):
            raise ValueError(f"episode_start has {len(starts)} entries for {len(batch)} observations")
        if not self._is_local and (episode_start is None or (state is None and not starts.all())):
            raise ValueError(
                "from the levels alone the shield cannot tell where an episode begins; give predict both "
                "episode_start and the state that it last returned, or use observation='local'"
            )
        if state is not None:
            return state.memory, self._follows(batch, state.memory, starts)
        seen, last = self._kept if self._kept and len(self._kept[0]) == len(batch) else (None, None)
        continues = self._follows(batch, last, starts)
        if seen is not None:  # a step that is asked for twice must not be credited twice
            continues &= (batch != seen).reshape(len(batch), -1).any(axis=1)
        if episode_start is None and batch[~continues, :, PREVIOUS_LEVEL].any():
            notify(
                "the shield did not see the step before this one, so it starts its budgets again and keeps "
                "close to robust; call predict once per step, or hand back the state that it returns"
            )
        return last, continues

    def _follows(self, batch: Floats, last: Floats | None, starts: Mask) -> Mask:
        """Which observations come right after `last`. Budgets must not outlive their episode."""
        if last is None or not self._is_local:  # levels at rest may be a start, whatever the caller says
            return np.asarray(self._levels(batch).any(axis=1) & ~starts & (last is not None))
        return budgets.follows(last, batch, starts)

    def _rows(self, observation: ArrayLike) -> tuple[Floats, bool]:
        batch, single = as_batch(observation, self._shape, "the shield")
        return np.asarray(batch, np.float32), single

    def _levels(self, batch: Floats) -> Floats:
        return batch[..., LEVEL] if self._is_local else batch

    def _proposals(self, action: ArrayLike, copies: int) -> Floats:
        values, shape = float_array(_PROPOSAL, action), (copies, self._shield.network.n_edges)
        if values.shape != shape and (1, *values.shape) != shape:
            raise ValueError(
                f"{_PROPOSAL} has shape {values.shape}; give one flow per edge and copy, {shape}"
            )
        proposals = np.empty(shape, np.float32)
        if not budgets.admit(values.ravel(), proposals.ravel()):
            require_finite(_PROPOSAL, values)
        return proposals
