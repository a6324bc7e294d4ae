"""What `gymnasium.make` does around an environment: its time limit, and its spec."""

import copy
import inspect
import os
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from dmac_gym._support.checks import notify, whole_number
from dmac_gym.game.disturbances.recorded import Recording
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, as_record
from dmac_gym.networks import load_network
from dmac_gym.networks.network import to_record
from dmac_gym.tasks.table import TASKS, task_id, task_name

_TASK_OF = {task_id(name): name for name in TASKS}


def with_time_limit(rules: Mapping[str, Any], limit: int | None, *, wrapped: bool = False) -> dict[str, Any]:
    """`rules` with a horizon that honours `max_episode_steps`. `wrapped` says that a `TimeLimit` follows."""
    if limit is None or limit == -1:  # Gymnasium's value for no limit
        return dict(rules)
    limit = whole_number("max_episode_steps", limit, 1)
    horizon = Rules(horizon=rules.get("horizon", max(limit, Rules.horizon))).horizon
    if horizon < limit:
        notify(
            f"episodes end at horizon = {horizon}, before max_episode_steps = {limit}; give only one of them"
        )
    return {**rules, "horizon": horizon if wrapped else min(horizon, limit)}


def limit_of_make() -> int | None:
    """The `max_episode_steps` of the `gymnasium.make` that is making an environment, if one is.

    PRIVATE: Gymnasium gives the limit only to a wrapper, and the environment must know it to run that long.
    There is no public way to ask, so this reads the local variables of `make`.
    """
    try:
        frame = inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").startswith("dmac_gym."):
            frame = frame.f_back
        if frame is None or frame.f_code is not inspect.unwrap(gymnasium.make).__code__:
            return None
        given = frame.f_locals
        limit: int | None = given["max_episode_steps"] or given["env_spec"].max_episode_steps
    except Exception:
        notify("this Gymnasium or Python hides max_episode_steps from the environment; give horizon= instead")
        return None
    return limit


class SerialisableSpec:
    """Lets `env.spec.to_json()` work where an argument is a network, a path, a scenario or an array."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec and (own := spec.kwargs.get("task")) and spec.id in _TASK_OF:
            _check_task(spec.id, _TASK_OF[spec.id], task_name(own))
        # A spec of another class is unequal to one read back from JSON, so change the class only if needed.
        if spec and not all(isinstance(value, str | int | float | None) for value in spec.kwargs.values()):
            spec = copy.copy(spec)
            spec.__class__ = _ConvertingSpec
        self._spec = spec


def _check_task(id_: str, registered: str, given: str) -> None:
    """`task=` can override the one that an id stands for, and the spec then names the wrong task."""
    advice = f"{id_} is the task {registered}, and task= asks for {given}; make {task_id(given)} instead"
    if TASKS[registered].side != TASKS[given].side:
        raise ValueError(
            f"{advice}; to attack on a task, give Attack-v1 its flaws, or use game_env(task=...)"
        )
    if registered != given:
        notify(advice)


class _ConvertingSpec(EnvSpec):
    def to_json(self) -> str:
        plain = copy.copy(self)
        plain.kwargs = {name: _plain(name, value) for name, value in self.kwargs.items()}
        return EnvSpec.to_json(plain)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and vars(self) == vars(other)


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, Scenario):
        return {"kind": "scenario", **as_record(value)}
    if name == "disturbance" and isinstance(value, list | tuple):
        return [_plain(name, each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Recording) and isinstance(value.table, str | os.PathLike):
        return value.name
    if name == "network" and not isinstance(value, str):
        return to_record(load_network(value))
    if isinstance(value, gymnasium.vector.AutoresetMode):
        return value.value
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
