"""Puts a policy or a disturbance into a game, where it moves on its own."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import USER_ERRORS, describe, float_array, printable, require_finite
from dmac_gym.game.context import Context
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.disturbances.custom import Computed
from dmac_gym.game.disturbances.drawn import UsersDraws
from dmac_gym.game.disturbances.mixed import OneOf
from dmac_gym.game.disturbances.recorded import Recorded
from dmac_gym.game.disturbances.replayed import Replayed
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.dynamics.kernels import all_finite
from dmac_gym.game.dynamics.plant import limit_power
from dmac_gym.game.game import Game
from dmac_gym.game.policy import Back, BatchPolicy, NoGradient, Turn
from dmac_gym.game.protocol import Side, is_torch_module
from dmac_gym.game.scenario import require_fit
from dmac_gym.game.tally import push_limit
from dmac_gym.policies.apart import Apart
from dmac_gym.policies.graph import GraphPolicy, GraphSource
from dmac_gym.policies.loader import fit
from dmac_gym.policies.sources import (
    PolicySource,
    Shielded,
    Source,
    disturbance_source,
    policy_source,
    pool_of,
)
from dmac_gym.policies.task_units import FromTask
from dmac_gym.policies.wrappers import WithSpaces, batched, function_policy
from dmac_gym.tasks.v1_adversary import PushUnits

RUNAWAY = 1e18  # a policy that works in float32 can hardly square such a level
KEPT_STEPS = (
    200_000  # node-steps. In a larger batch, the backward pass works each step out again, to save memory.
)


class Traced(NamedTuple):
    """One step of a policy, as the attack keeps it."""

    turn: Turn
    back: Back


class Player(Mover):
    """A policy on one side of a game, with its memory."""

    reactive = True

    def __init__(
        self, game: Game, side: Side, given: PolicySource, boxed: bool = False, apart: bool = False
    ) -> None:
        """An adversary's mean w² is capped, or each push is clipped if `boxed` or if it is a -v1 policy.

        With `apart`, a controller is asked about one copy at a time.
        """
        source = policy_source(given, side)
        self.game, self.name = game, f"the {side} {printable(source.name)}"
        self.side, self.context = side, Context(game, side)
        self.state: Any = None
        self.trace: list[Traced] | None = None  # if it is a list, each step is added, for its gradients
        try:
            self.policy = (
                Apart(source, game, game.plant.copies) if apart else batched(fit(source, self.context))
            )
        except USER_ERRORS as error:  # a factory is the user's code
            cause = describe(error).removeprefix("ValueError: ")
            if isinstance(error, TypeError):
                cause = f"{cause}; a class or function is called with (env)"
                cause += ", or with (t, x, rng) to give w" if side == "adversary" else ""
            raise ValueError(f"{self.name} cannot take step 0: {cause}") from error
        self._boxed = boxed or isinstance(getattr(self.policy, "units", None), PushUnits)

    def start(self, which: list[int]) -> None:
        if len(which) == self.game.plant.copies:
            self.state = None

    def move(self, active: Mask) -> Floats:
        if not (self.game.single or active.any()):  # every copy only resets
            return np.zeros((len(active), *self.context.action_space.shape))
        return self.answer(self.game.plant.observe(), active)

    def answer(self, local: Floats, wanted: Any = True) -> Floats:
        """The checked action for the plant's observation `local`."""
        try:
            return self._ask(local, wanted)
        except ValueError as error:
            if (peak := np.abs(self.game.plant.x).max()) < RUNAWAY:
                raise
            raise StateOverflow(
                f"the state has run away to {peak:.3g}, where policies overflow: {error}"
            ) from error

    def pullback(self, step: Traced, d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
        """The gradients by an earlier step's observation and memory."""
        try:
            d_seen, d_state = step.back(d_actions, d_state)
            return np.ascontiguousarray(d_seen, np.float32), d_state
        except NoGradient:
            raise
        except Exception as error:
            raise ValueError(
                f"the pullback of {self.name} failed: {describe(error)}; pullback(observation, d_action, "
                "state, d_state) must return (d_observation, d_state), the first in the observation's shape"
            ) from error

    def _hint(self) -> str:
        """What the user may have overlooked, by how the policy was given."""
        if isinstance(self.policy, GraphPolicy):
            return ""
        hint = (
            "; a policy's predict(observation, state, episode_start, deterministic) takes one observation or "
            "a batch, and returns (action, state); a function of a graph needs dmac_gym.graph_policy"
        )
        if isinstance(self.policy, FromTask):
            return hint
        return f"{hint}, and one that was trained on a task dmac_gym.task_policy"

    def _ask(self, local: Floats, wanted: Any) -> Floats:
        game, seen = self.game, self.game.observe(self.side, local, "local")
        turn = Turn(self.context, game.plant.times() == 0, game.single, wanted=wanted)
        try:
            if self.trace is None:
                action, state = self.policy.respond(seen, turn, self.state)
            else:
                is_small = game.plant.a.size * game.rules.horizon <= KEPT_STEPS
                traced = type(self.policy).traced if is_small else BatchPolicy.traced
                action, state, back = traced(self.policy, seen, turn, self.state)
                self.trace.append(Traced(turn, back))
            action = action[0] if game.single else action
        except NoGradient:
            raise
        except USER_ERRORS as error:
            raise ValueError(
                f"{self.name} failed at step {np.max(game.plant.t)}: {describe(error)}{self._hint()}"
            ) from error
        try:
            batch = game.read_action(self.side, action)
        except ValueError:
            batch = None
        if batch is None or not all_finite(batch):  # naming the action takes longer than reading it
            name = f"the action of {self.name} at step {np.max(game.plant.t)}"
            require_finite(name, float_array(name, action))
            batch = game.read_action(self.side, action, name)
        self.state = state
        if self.side == "controller":
            return batch
        limit = push_limit(game.rules)
        return batch.clip(-limit, limit) if self._boxed else limit_power(batch, game.rules.power)


def make_opponent(game: Game, side: Side, given: Any, *, boxed: bool = False) -> Mover:
    """What plays against `side`: a disturbance, or against the adversary a controller."""
    if side == "controller":
        opponent = _mover(game, "adversary", disturbance_source(given, game.network), boxed)
    else:
        is_pool = isinstance(given, list | tuple)
        opponent = _mover(
            game, "controller", pool_of([*map(policy_source, given)]) if is_pool else policy_source(given)
        )
    opponent.source = given
    return opponent


def _mover(game: Game, side: Side, source: Source, boxed: bool = False) -> Mover:
    setting = game.setting
    match source.kind:
        case "disturbance":
            built_in: Mover = source.value(setting)
            return built_in
        case "scenario":
            require_fit(
                source.value,
                game.network,
                game.rules,
                "the scenario" if source.name == "scenario" else source.name,
            )
            return Replayed(setting, source.value)
        case "pool":
            return OneOf(setting, [_mover(game, side, each, boxed) for each in source.value])
        case "pushes":
            return Computed(setting, source.value)
        case "drawn":
            return UsersDraws(setting, source.value.function, source.name)
        case "recording" | "windows":
            return Recorded(setting, source.value, source.name, windows=source.kind == "windows")
    return Player(game, side, source, boxed)


def for_scoring(source: Source) -> Source:
    """The source with any torch module in it copied, so that one game cannot change it for the next."""
    return replace(source, value=_with_module_copied(source.value)) if source.is_users else source


def _with_module_copied(value: Any) -> Any:
    if isinstance(value, Shielded):
        return replace(value, bare=for_scoring(value.bare))
    if isinstance(value, GraphSource):
        return replace(value, act=_with_module_copied(value.act))
    if isinstance(value, WithSpaces) and is_torch_module(module := getattr(value.policy, "module", None)):
        value = copy.copy(value)
        value.policy = function_policy(_with_module_copied(module), value.shape, value.context)
    if not is_torch_module(value):
        return value
    from dmac_gym.policies.torch_modules import evaluation_copy

    return evaluation_copy(value)
