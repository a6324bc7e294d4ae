"""Policies between a task's units and the game's: one trained on a task plays anywhere, and any plays one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array
from dmac_gym.game.context import Context, asking
from dmac_gym.game.protocol import Policy, ask
from dmac_gym.game.spaces import as_batch, observation_shape, task_stamp
from dmac_gym.networks.network import fingerprint
from dmac_gym.tasks.base import Units
from dmac_gym.tasks.table import TASKS


def units_of(stamp: Mapping[str, Any]) -> type[Units]:
    if stamp["task"] not in TASKS:
        raise ValueError(
            f"it was trained on the task {stamp['task']}, which this release lacks; upgrade dmac-gym"
        )
    return TASKS[stamp["task"]].kind.units_kind


def in_same_units(stamp: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether a policy of one task can play the other as it is."""
    if not other or (units := units_of(stamp)) is not units_of(other):
        return False
    keys = ("per_edge", *units.rests_on, *(() if other["per_edge"] else ("network",)))
    return all(stamp[key] == other[key] for key in keys)


class FromTask:
    """A policy that was trained on a task, as one of the game: it takes local observations, and gives flows.

    The flows in transit are the game's own, since a shield or a limit may have changed those that it chose.
    """

    def __init__(self, policy: Any, context: Context) -> None:
        self.policy, self.context, network, stamp = policy, context, context.network, task_stamp(policy)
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
            raise ValueError(
                f"{trained} on another network, of {stamp['nodes']} nodes and {stamp['edges']} edges, whose "
                f"edges, candidates or b are not those of {network}; use that network, with task= for the "
                "task's candidates, or train an agent per edge, which plays on any"
            )
        self._shape = observation_shape(network, context.side, "local")
        wanted = (self.units.edge_size if self.per_edge else self.units.size,)
        if (shape := policy.observation_space.shape) != wanted:
            raise ValueError(
                f"{trained}, which gives shape {wanted}, but it observes shape {shape}; it had a frame stack "
                "or another wrapper: give the live model, or one loaded with env= and the same wrappers"
            )

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        batch, single = as_batch(observation, self._shape, "a task's model")
        batch = np.ascontiguousarray(batch, np.float32)
        shown, unit = self.units.observe(batch, self.context.known(batch) if self.units.needs_known else None)
        if self.per_edge:
            shown = np.concatenate(self.units.per_edge(shown))
            if episode_start is not None:
                episode_start = np.repeat(episode_start, self.units.network.n_edges)
        actions, state = ask(self.policy, shown, state, episode_start, deterministic)
        moves = float_array("the action", actions).reshape(len(batch), -1) * unit
        return (moves[0] if single else moves), state


class IntoTask:
    """A policy of the game, as one of a task. It reads from the game what the task does not show."""

    def __init__(self, policy: Policy, context: Context, stamp: Mapping[str, Any]) -> None:
        self.policy, self.context = policy, context
        self.units = units_of(stamp)(context.network, context.rules)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        if asking():
            raise ValueError(
                "it calls a controller that was loaded for a task's environment, which is not the one it "
                "plays in; to build on a controller, give a class whose __init__(self, env) loads it, and "
                "act in physical units"
            )
        local, single = self.context.tell(f"{self.context.side}_observation"), np.ndim(observation) == 1
        known = self.context.known(local) if self.units.needs_known else None
        present, unit = self.units.observe(local, known)
        if not np.array_equal(present[0] if single else present, observation):
            raise ValueError(
                "this policy reads the task's environment that it was loaded for, and was given an "
                "observation that is not that one's latest; load it for the environment that it plays in, "
                "and with an agent per edge, give it env.state()"
            )
        moves, state = ask(self.policy, local[0] if single else local, state, episode_start, deterministic)
        return np.divide(moves, unit[0] if single else unit).astype(np.float32), state
