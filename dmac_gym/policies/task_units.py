"""Converts between a task's units and the game's, so that a policy made for either can play in the other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array, located
from dmac_gym.controllers.base import as_rows
from dmac_gym.game.context import Context, require_same_network
from dmac_gym.game.policy import BatchPolicy, Turn, waiting_turn
from dmac_gym.game.spaces import observation_shape, task_stamp
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.wrappers import batched
from dmac_gym.tasks.table import TASKS
from dmac_gym.tasks.units import TaskUnits
from dmac_gym.tasks.v1 import LocalUnits
from dmac_gym.tasks.v1_adjoint import through_rows


def units_of(stamp: Mapping[str, Any]) -> type[TaskUnits]:
    if stamp["task"] not in TASKS:
        raise ValueError(
            f"it was trained on the task {stamp['task']}, which this release lacks; upgrade dmac-gym"
        )
    kind: type[TaskUnits] = located(TASKS[stamp["task"]].units[stamp["side"]])
    return kind


def in_same_units(stamp: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether a policy of one task can play the other as it is."""
    if not other or (units := units_of(stamp)) is not units_of(other):
        return False
    keys = ("per_edge", *units.rests_on, *(() if other["per_edge"] else ("network",)))
    return all(stamp[key] == other[key] for key in keys)


class FromTask(BatchPolicy):
    """Plays a policy that was trained on a task in the plain game: local observations in, and flows out.

    The flows in transit are the game's own, since a shield or a limit may have changed those that it chose.
    """

    def __init__(self, policy: Any, context: Context) -> None:
        self.policy, self.context, network, stamp = (
            batched(policy),
            context,
            context.network,
            task_stamp(policy),
        )
        if context.observation_kind != "local":
            raise ValueError(
                "a task's model reads the estimator; make the environment with observation='local'"
            )
        trained = f"it was trained on the task {stamp['task']}"
        if stamp["side"] != context.side:
            raise ValueError(
                f"{trained}, as the {stamp['side']}; give a policy for the {context.side}'s side"
            )
        self.units = units_of(stamp).for_model(stamp, network, context.rules)
        self.per_edge = stamp["per_edge"]
        if not self.per_edge and stamp["network"] != fingerprint(network):
            remedy = "task= for the task's candidates, or train an agent per edge, which plays on any"
            if context.side == "adversary":
                remedy = "the candidates= that it was trained with, such as 'slow' for a -v1 task's"
            raise ValueError(
                f"{trained} on another network, of {stamp['nodes']} nodes and {stamp['edges']} edges, whose "
                f"edges, candidates or b are not those of {network}; use that network, with {remedy}"
            )
        self.shape = observation_shape(network, context.side, "local")
        self.differentiable = self.policy.differentiable and isinstance(self.units, LocalUnits)
        wanted = (self.units.edge_size if self.per_edge else self.units.size,)
        if (shape := policy.observation_space.shape) != wanted:
            raise ValueError(
                f"{trained}, which gives shape {wanted}, but it observes shape {shape}; it had a frame stack "
                "or another wrapper: give the live model, or one loaded with env= and the same wrappers"
            )

    def respond(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, Any]:
        if self.units.needs_known:
            require_same_network(self.units.network, turn.context.network)
        shown, unit = self.units.observe(as_rows(seen), turn.known if self.units.needs_known else None)
        if self.per_edge:
            shown = np.concatenate(self.units.per_edge(shown))
        actions, state = self.policy.respond(shown, self._inner(turn), state)
        return float_array("the action", actions).reshape(len(seen), -1) * unit, state

    def respond_adjoint(
        self, seen: Floats, turn: Turn, state: Any, d_actions: Floats, d_state: Any
    ) -> tuple[Floats, Any]:
        units, inner, ends = self.units, self._inner(turn), self.units.network.edges
        assert isinstance(units, LocalUnits)

        def policy(nodes: Floats, edges: Floats) -> Any:
            shown = np.hstack([nodes.reshape(len(seen), -1), edges.reshape(len(seen), -1)])
            shown = np.concatenate(units.per_edge(shown)) if self.per_edge else shown

            def back(d_actions: Floats, d_state: Any) -> tuple[Floats, Floats, Any]:
                d_shown, d_state = self.policy.respond_adjoint(
                    shown, inner, state, d_actions.reshape(len(shown), -1), d_state
                )
                if not self.per_edge:
                    return *units.graph(d_shown), d_state
                d_nodes, d_shown = np.zeros_like(nodes), d_shown.reshape(*edges.shape[:2], -1)
                d_ends, d_edges = np.split(d_shown, [2 * nodes.shape[2]], axis=2)
                np.add.at(
                    d_nodes.swapaxes(0, 1),
                    ends.ravel(),
                    d_ends.reshape(len(seen), ends.size, -1).swapaxes(0, 1),
                )
                return d_nodes, d_edges, d_state

            return self.policy.respond(shown, inner, state)[0], back

        return through_rows(policy, units, as_rows(seen), turn.known, d_actions, d_state)

    def _inner(self, turn: Turn) -> Turn:
        repeats = self.per_edge and turn.starts is not None
        starts = np.repeat(turn.starts, self.units.network.n_edges) if repeats else turn.starts
        return turn.changed(single=False, starts=starts)


class IntoTask:
    """Plays a policy of the plain game in a task. What the task does not show is read from the game."""

    def __init__(self, policy: Any, context: Context, stamp: Mapping[str, Any]) -> None:
        self.policy, self.context = policy, context
        self.units = units_of(stamp)(context.network, context.rules)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        local, single = self.context.tell(f"{self.context.side}_observation"), np.ndim(observation) == 1
        turn = Turn(self.context, episode_start)
        present, unit = self.units.observe(local, turn.known if self.units.needs_known else None)
        if not np.array_equal(present[0] if single else present, observation):
            remedy = "load it for the one that it plays in, and with an agent per edge, give it env.state()"
            if waiting_turn():
                remedy = (
                    "to build on a controller, give a class whose __init__(self, env) loads it, and act in "
                )
                remedy += "physical units"
            raise ValueError(
                "this policy reads the task's environment that it was loaded for, and was given an "
                f"observation that is not that one's latest; {remedy}"
            )
        given = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
        moves, state = turn.call(self.policy.predict, local[0] if single else local, **given)
        return np.divide(moves, unit[0] if single else unit).astype(np.float32), state
