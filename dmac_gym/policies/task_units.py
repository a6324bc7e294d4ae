"""Converts between a task's units and the game's, so that a policy made for either can play in the other."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array, located
from dmac_gym.controllers.base import as_rows
from dmac_gym.game.context import Context, require_same_network
from dmac_gym.game.policy import Back, BatchPolicy, Turn, waiting_turn
from dmac_gym.game.spaces import observation_shape, task_stamp
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.wrappers import batched
from dmac_gym.shields.table import SHOWN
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
                remedy = "the candidates= of its training, 'slow' in Attack-v1, or train a graph policy"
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
        _, shown, unit = self._observed(seen, turn)
        actions, state = self.policy.respond(shown, self._inner(turn), state)
        return float_array("the action", actions).reshape(len(seen), -1) * unit, state

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Any, Any, Back]:
        units, (whole, shown, unit) = self.units, self._observed(seen, turn)
        assert isinstance(units, LocalUnits)
        actions, state, inner_back = self.policy.traced(shown, self._inner(turn), state)
        actions = float_array("the action", actions).reshape(len(seen), -1)

        def back(d_flows: Floats, d_state: Any) -> tuple[Floats, Any]:
            d_shown, d_state = inner_back(
                (d_flows * unit).astype(np.float32).reshape(len(shown), -1), d_state
            )
            d_whole = self._gathered(d_shown, len(seen)) if self.per_edge else d_shown
            rows, d_rows = units.graph(whole), units.graph(d_whole)
            return through_rows(units, as_rows(seen), turn, rows, d_rows, d_flows * actions), d_state

        return actions * unit, state, back

    def _observed(self, seen: Floats, turn: Turn) -> tuple[Floats, Floats, Floats]:
        """The task's observations; what the policy is shown of them; and the units of its actions."""
        if self.units.needs_known:
            require_same_network(self.units.network, turn.context.network)
        whole, unit = self.units.observe(as_rows(seen), turn.known if self.units.needs_known else None)
        return (
            whole,
            whole.take(self._places, 1).reshape(-1, self.units.edge_size) if self.per_edge else whole,
            unit,
        )

    @cached_property
    def _places(self) -> Any:
        """Where the edges' values are in an observation."""
        return self.units.per_edge(np.arange(self.units.size, dtype=float)[None]).ravel().astype(int)

    def _gathered(self, d_shown: Floats, copies: int) -> Floats:
        """The gradient by the task's observations, from that by the edges' parts of them."""
        places = self._places + self.units.size * np.arange(copies)[:, None]
        return np.bincount(places.ravel(), d_shown.ravel(), copies * self.units.size).reshape(copies, -1)  # type: ignore[return-value]

    def _inner(self, turn: Turn) -> Turn:
        repeats = self.per_edge and turn.starts is not None
        starts = np.repeat(turn.starts, self.units.network.n_edges) if repeats else turn.starts
        return turn.changed(single=False, starts=starts)


class IntoTask:
    """Plays a policy of the plain game in a task. What the task does not show is read from the game."""

    def __init__(self, policy: Any, context: Context, stamp: Mapping[str, Any]) -> None:
        self.policy, self.context = policy, context
        self.units = units_of(stamp)(context.network, context.rules)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.policy, name) if name in SHOWN else object.__getattribute__(self, name)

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
