"""The shields and the guard as wrappers, for a learner that explores."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.envs.shell import OneSidedEnv
from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.game.dynamics.plant import require_finite_action
from dmac_gym.shields.guard import check_promise
from dmac_gym.shields.local_budget import admit
from dmac_gym.shields.table import KINDS


class _Filtering:
    """Filters the flows right before they reach the plant, whatever units and wrappers they came through."""

    def __init__(self, env: Any, kind: str, level: float | None) -> None:
        bare, name = getattr(env, "unwrapped", None), KINDS[kind].name
        if not isinstance(bare, OneSidedEnv) or bare.side != "controller":
            raise ValueError(
                f"{name.title()}Action needs a dmac-gym environment in which you play the controller, not "
                f"{env!r:.80}; in a vector of separate environments, wrap each one"
            )
        self.shield, self._bare = KINDS[kind](bare.network, level, bare.rules, float64=True), bare
        bare._note_shield(name, self.shield.needs_candidates)
        copies, self.keys = bare._game.plant.copies, (f"{name}_changed", f"{name}_distance")
        self._memory: Any = None
        self._next_t = np.full(copies, -1)  # the step that the memory leads to
        self.report: Floats = np.zeros((len(self.keys), copies))

    def step(self, env: Any, action: Any) -> Any:
        self.report = np.zeros_like(self.report)
        return self._bare._step_through(env, action, self._filter)

    def _filter(self, flows: Floats, active: Mask) -> Floats:
        game, proposals = self._bare._game, np.empty(flows.shape)
        if not admit(flows.ravel(), proposals.ravel()):
            require_finite_action(flows, active)
            proposals[~active] = 0  # a copy that only resets may be given anything
        t = game.plant.times()
        told = game.known("controller") if self.shield.reads_game else t == self._next_t
        taken = self.shield.step(game.plant.state[LEVEL], proposals, self._memory, told)
        self._memory, self._next_t = taken.memory, t + 1
        self.report = taken.report * active
        return taken.flows


class _Filtered(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Any, kind: str, level: float | None) -> None:
        self._filtering = _Filtering(env, kind, level)
        gymnasium.Wrapper.__init__(self, env)
        vars(self).update(self._filtering.shield.claims)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | dict.fromkeys(self._filtering.keys, np.float64(0))

    def step(self, action: Any) -> Any:
        *outcome, info = self._filtering.step(self.env, action)
        return *outcome, info | dict(zip(self._filtering.keys, self._filtering.report[:, 0], strict=True))


class ShieldAction(_Filtered, RecordConstructorArgs):
    """Passes every action through the shield, so that no episode from rest has a gain above `gamma`.

    `info` gains `shield_changed`, the share of edges whose flow was changed, and `shield_distance`, the
    length of that change in the plant's units. See docs/shield.md.

    Args:
        env: a controller's environment or task, single or vector, with any wrappers. A vector one gives a
            `gymnasium.vector.VectorWrapper`.
        gamma, pooled: as in `dmac_gym.shielded`.

    >>> env = ShieldAction(gymnasium.make("dmac_gym/BufferNetwork-v0", network="tree:7", initial_std=0))
    >>> _ = env.reset(seed=0)
    >>> info = env.step(np.full(6, 100.0))[4]  # at rest, no flow is affordable
    >>> float(info["shield_changed"]), float(info["cost"])
    (1.0, 0.0)
    """

    def __new__(cls, env: Any = None, gamma: float | None = None, *, pooled: bool = False) -> Any:
        kind = "pooled" if pooled else "shielded"
        return _VectorFiltered(env, kind, gamma) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, gamma: float | None = None, *, pooled: bool = False) -> None:
        RecordConstructorArgs.__init__(self, gamma=gamma, pooled=pooled)
        super().__init__(env, "pooled" if pooled else "shielded", gamma)


class GuardAction(_Filtered, RecordConstructorArgs):
    """Passes every action through the guard, so that no episode's score is below its attribute `promise`.

    `info` gains `guard_changed` and `guard_distance`, and `env` may be a vector, as with `ShieldAction`. The
    argument `promise` is that of `dmac_gym.guarded`. See docs/guard.md.

    >>> round(GuardAction(gymnasium.make("dmac_gym/Mixed-v1")).promise, 2)
    0.5
    """

    promise: float | None

    def __new__(cls, env: Any = None, promise: float | None = None) -> Any:
        is_vector = isinstance(env, VectorEnv)
        return _VectorFiltered(env, "guarded", check_promise(promise)) if is_vector else super().__new__(cls)

    def __init__(self, env: Any, promise: float | None = None) -> None:
        RecordConstructorArgs.__init__(self, promise=promise)
        super().__init__(env, "guarded", check_promise(promise))


class _VectorFiltered(VectorWrapper):
    def __init__(self, env: Any, kind: str, level: float | None) -> None:
        super().__init__(env)
        self._filtering = _Filtering(env, kind, level)
        vars(self).update(self._filtering.shield.claims)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, self._with_report(infos, np.zeros_like(self._filtering.report))

    def step(self, actions: Any) -> Any:
        *outcome, infos = self._filtering.step(self.env, actions)
        report = self._filtering.report
        if "final_info" in infos:  # an ended episode's last step is reported in final_info, like its cost
            ended = infos["_final_info"]
            infos = infos | {"final_info": self._with_report(infos["final_info"], report * ended)}
            report = report * ~ended
        return *outcome, self._with_report(infos, report)

    def _with_report(self, infos: dict[str, Any], report: Floats) -> dict[str, Any]:
        masks = {f"_{key}": infos["_cost"].copy() for key in self._filtering.keys}
        return infos | dict(zip(self._filtering.keys, report, strict=True)) | masks
