"""The shield as a wrapper, for a learner that explores."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.envs.shell import OneSidedEnv
from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.game.dynamics.plant import require_finite_action
from dmac_gym.shields.local_budget import admit
from dmac_gym.shields.table import KINDS

KEYS = ("shield_changed", "shield_distance")


class _Guard:
    """Filters the flows right before they reach the plant, whatever units and wrappers they came through."""

    def __init__(self, env: Any, kind: str, level: float | None) -> None:
        bare = getattr(env, "unwrapped", None)
        if not isinstance(bare, OneSidedEnv) or bare.side != "controller":
            raise ValueError(
                "ShieldAction needs a dmac-gym environment in which you play the controller, not "
                f"{env!r:.80}; in a vector of separate environments, wrap each one"
            )
        self.shield, self._bare = KINDS[kind](bare.network, level), bare
        self.shield.check_rules(bare.rules, float64=True)
        bare._note_shield()
        copies = bare._game.plant.copies
        self._memory: Floats | None = None
        self._next_t = np.full(copies, -1)  # the step that the memory leads to
        self.report: Floats = np.zeros((len(KEYS), copies))

    def step(self, env: Any, action: Any) -> Any:
        self.report = np.zeros_like(self.report)
        return self._bare._step_through(env, action, self._filter)

    def _filter(self, flows: Floats, active: Mask) -> Floats:
        plant, proposals = self._bare._game.plant, np.empty(flows.shape)
        if not admit(flows.ravel(), proposals.ravel()):
            require_finite_action(flows, active)
            proposals[~active] = 0  # a copy that only resets may be given anything
        t = plant.times()
        taken = self.shield.step(plant.state[LEVEL], proposals, self._memory, t == self._next_t)
        self._memory, self._next_t = taken.memory, t + 1
        self.report = taken.report * active
        return taken.flows


class ShieldAction(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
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
        return _VectorShieldAction(env, kind, gamma) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, gamma: float | None = None, *, pooled: bool = False) -> None:
        self._guard = _Guard(env, "pooled" if pooled else "shielded", gamma)
        RecordConstructorArgs.__init__(self, gamma=gamma, pooled=pooled)
        gymnasium.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | dict.fromkeys(KEYS, np.float64(0))

    def step(self, action: Any) -> Any:
        *outcome, info = self._guard.step(self.env, action)
        return *outcome, info | dict(zip(KEYS, self._guard.report[:, 0], strict=True))


class _VectorShieldAction(VectorWrapper):
    def __init__(self, env: Any, kind: str, level: float | None) -> None:
        super().__init__(env)
        self._guard = _Guard(env, kind, level)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, _with_report(infos, np.zeros_like(self._guard.report))

    def step(self, actions: Any) -> Any:
        *outcome, infos = self._guard.step(self.env, actions)
        report = self._guard.report
        if "final_info" in infos:  # an ended episode's last step is reported in final_info, like its cost
            ended = infos["_final_info"]
            infos = infos | {"final_info": _with_report(infos["final_info"], report * ended)}
            report = report * ~ended
        return *outcome, _with_report(infos, report)


def _with_report(infos: dict[str, Any], report: Floats) -> dict[str, Any]:
    masks = {f"_{key}": infos["_cost"].copy() for key in KEYS}
    return infos | dict(zip(KEYS, report, strict=True)) | masks
