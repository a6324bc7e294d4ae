"""A policy behind the shield."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import float_array, notify, require_finite
from dmac_gym.game.context import Context
from dmac_gym.game.dynamics.kernels import LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.policy import Back, BatchPolicy, Turn
from dmac_gym.game.spaces import observation_shape
from dmac_gym.shields import local_budget as budgets
from dmac_gym.shields.shield import Shield

_PROPOSAL = "the action proposed to the shield"


class ShieldState(NamedTuple):
    memory: Floats  # the shield's
    inner: Any  # the policy's
    seen: Floats | None = None  # kept only for a caller who drops the state


class ShieldedPolicy(BatchPolicy):
    """What `load_policy` makes of `shielded(policy)`.

    Attributes:
        gamma: the gain that it promises.
        bare: the source of the policy inside.
    """

    reads_estimator = True

    def __init__(
        self, policy: BatchPolicy, shield: Shield, context: Context, bare: Any, rebound: Callable[[Any], Any]
    ) -> None:
        self._policy, self._shield, self._is_local = policy, shield, context.observation_kind == "local"
        self.context, self.differentiable = context, policy.differentiable
        self.shape = observation_shape(shield.network, "controller", context.observation_kind)
        self.gamma, self.bare, self.rebound = shield.gamma, bare, rebound
        self._report: Floats = np.zeros(2)

    @property
    def changed(self) -> Any:
        """The share of edges whose flow the last `predict` changed; one per copy for a batch."""
        return self._report[0]

    @property
    def distance(self) -> Any:
        """How far it changed them, |flows − proposal|."""
        return self._report[1]

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, ShieldState]:
        return self._step(self._policy.respond, seen, turn, state)[:2]

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, ShieldState, Back]:
        return self._step(self._policy.traced, seen, turn, state)

    def _step(self, propose: Any, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, ShieldState, Back]:
        seen = np.asarray(seen, np.float32)
        continues = self._continues(seen, turn, state)
        action, inner, *inner_back = propose(seen, turn, state and state.inner)
        given = self._levels(seen), self._proposals(action, len(seen)), state and state.memory, continues
        flows, memory, report = self._shield.step(*given)
        self._report = report[:, 0] if turn.single else report

        def back(d_flows: Floats, d_state: Any) -> tuple[Floats, ShieldState]:
            d_x, d_proposals, d_last = self._shield.pullback(*given, d_flows, d_state and d_state.memory)
            d_seen, d_inner = inner_back[0](d_proposals, d_state and d_state.inner)
            self._levels(d_seen)[:] += d_x
            return d_seen, ShieldState(d_last, d_inner)

        return flows, ShieldState(memory, inner, seen.copy() if turn.recalled else None), back

    def _continues(self, seen: Floats, turn: Turn, state: Any) -> Mask:
        """The copies whose episode goes on from `state`."""
        if state is not None and not (
            isinstance(state, ShieldState) and self._shield.fits(state.memory, len(seen))
        ):
            raise ValueError(
                "the shield got a state that is not that of these episodes; hand back what its last predict "
                "returned, or None at the start"
            )
        starts = np.array(turn.starts, bool).ravel()  # None is False
        if len(starts) not in (1, len(seen)):
            raise ValueError(f"episode_start has {len(starts)} entries for {len(seen)} observations")
        if not self._is_local and (turn.starts is None or (turn.recalled and not starts.all())):
            raise ValueError(
                "from the levels alone the shield cannot tell where an episode begins; give predict both "
                "episode_start and the state that it last returned, or use observation='local'"
            )
        continues = self._follows(seen, state and state.memory, starts)
        if turn.recalled and state:  # a step that is repeated must not add to the budget twice
            continues &= (seen != state.seen).reshape(len(seen), -1).any(axis=1)
        if turn.recalled and turn.starts is None and seen[~continues, :, PREVIOUS_LEVEL].any():
            notify(
                "the shield did not see the step before this one, so it starts its budgets again and keeps "
                "close to robust; call predict once per step, or hand back the state that it returns"
            )
        return continues

    def _follows(self, batch: Floats, last: Floats | None, starts: Mask) -> Mask:
        """Which observations come right after `last`. Budgets must not outlive their episode."""
        if last is None or not self._is_local:  # zero levels may be a new episode, whatever the caller says
            return np.asarray(self._levels(batch).any(axis=1) & ~starts & (last is not None))
        return budgets.follows(last, batch, starts)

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
