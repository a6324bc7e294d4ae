"""A policy behind a shield or the guard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import float_array, notify, require_finite
from dmac_gym.controllers.recurrent import Cohorts
from dmac_gym.game.context import Context, Known, require_same_network
from dmac_gym.game.dynamics.kernels import LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.policy import Back, BatchPolicy, Turn
from dmac_gym.game.rules import FLAWS
from dmac_gym.game.spaces import observation_shape
from dmac_gym.shields import local_budget as budgets
from dmac_gym.shields.shield import Filter

PROVED_FOR = (*FLAWS, "horizon", "power")  # the rules on which the guard's promise depends


class ShieldState(NamedTuple):
    memory: Any  # the shield's
    inner: Any  # the policy's
    seen: Floats | None = None  # kept only for a caller who drops the state


class ShieldedPolicy(BatchPolicy):
    """What `load_policy` makes of `shielded(policy)` or `guarded(policy)`.

    Attributes:
        gamma: the gain that a shield promises.
        promise: the worst score that the guard promises, or None if there is no proof under these flaws.
        bare: the source of the policy inside.
    """

    reads_estimator = True

    def __init__(
        self,
        policy: BatchPolicy,
        shield: Filter,
        context: Context,
        source: Any,
        rebound: Callable[[Any], Any],
    ) -> None:
        self._policy, self._shield, self._is_local = policy, shield, context.observation_kind == "local"
        self.context, self.differentiable = context, policy.differentiable
        self.shape = observation_shape(shield.network, "controller", context.observation_kind)
        self.source, self.bare, self.rebound, self.kind = (
            source,
            source.value.bare.value,
            rebound,
            shield.name,
        )
        vars(self).update(shield.claims)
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
        told = self._told(seen, turn, state)
        action, inner, *inner_back = propose(seen, turn, state and state.inner)
        given = self._levels(seen), self._proposals(action, len(seen)), state and state.memory, told
        flows, memory, report = self._shield.step(*given)
        self._report = report[:, 0] if turn.single else report
        if isinstance(inner, Cohorts):  # with no game to read, it would take its own proposals to have acted
            inner = inner._replace(flows=flows.copy())

        def back(d_flows: Floats, d_state: Any) -> tuple[Floats, ShieldState]:
            d_memory = d_state and d_state.memory
            d_x, d_proposals, d_last, *d_sent = self._shield.pullback(*given, d_flows, d_memory)
            if d_sent:
                turn.add_d_sent(*d_sent)
            d_seen, d_inner = inner_back[0](d_proposals, d_state and d_state.inner)
            self._levels(d_seen)[:] += d_x
            return d_seen, ShieldState(d_last, d_inner)

        return flows, ShieldState(memory, inner, seen.copy() if turn.recalled else None), back

    def _told(self, seen: Floats, turn: Turn, state: Any) -> Mask | Known:
        if state is not None and not (
            isinstance(state, ShieldState) and self._shield.fits(state.memory, len(seen))
        ):
            raise ValueError(
                f"the {self.kind} got a state that is not that of these episodes; hand back what its last "
                "predict returned, or None at the start"
            )
        if self._shield.reads_game and turn.context.has_game:
            return self._known(turn, len(seen))
        starts = np.array(turn.starts, bool).ravel()  # None is False
        if len(starts) not in (1, len(seen)):
            raise ValueError(f"episode_start has {len(starts)} entries for {len(seen)} observations")
        if self._shield.reads_game:
            return self._counted(turn, state and state.memory, np.broadcast_to(starts, len(seen)))
        return self._continues(seen, turn, state, starts)

    def _known(self, turn: Turn, copies: int) -> Known:
        game, made_for = turn.context, self._shield
        if game.rules is not made_for.rules:  # a user's own policy has brought this one into another game
            require_same_network(made_for.network, game.network)
            if any(getattr(game.rules, name) != getattr(made_for.rules, name) for name in PROVED_FOR):
                raise ValueError(
                    "the guard was loaded for other rules; load it for the game that it plays in"
                )
        known: Known = turn.known
        if len(known.t) != copies:
            raise ValueError(f"the guard got {copies} observations, but its game has {len(known.t)} copies")
        # A copy whose flows are not used has no accounts to keep, as at the start.
        return known if turn.wanted is True else known._replace(t=known.t * turn.wanted)

    def _counted(self, turn: Turn, last: Any, starts: Mask) -> Known:
        """A bare network has no clock to read, and its flows are taken to act as they were given."""
        if last and turn.recalled and turn.starts is None:
            raise ValueError(
                "with only a network, the guard cannot tell where an episode begins; give predict "
                "episode_start, or the state that it last returned"
            )
        flows = last.sent.astype(float) if last else np.zeros((len(starts), self._shield.network.n_edges))
        return Known((last.t + 1 if last else 0) * ~starts, flows[:, None][:, :0], flows, flows)

    def _continues(self, seen: Floats, turn: Turn, state: Any, starts: Mask) -> Mask:
        """The copies whose episode goes on from `state`."""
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
        name = f"the action proposed to the {self.kind}"
        values, shape = float_array(name, action), (copies, self._shield.network.n_edges)
        if values.shape != shape and (1, *values.shape) != shape:
            raise ValueError(f"{name} has shape {values.shape}; give one flow per edge and copy, {shape}")
        proposals = np.empty(shape, np.float32)
        if not budgets.admit(values.ravel(), proposals.ravel()):
            require_finite(name, values)
        return proposals
