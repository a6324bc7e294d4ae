"""Seats a policy or a disturbance in a game, to move on its own."""

import inspect
from typing import Any, NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import describe, float_array, one_of, printable, require_finite
from dmac_gym.game.context import Context, Known
from dmac_gym.game.disturbances import DISTURBANCES, Mover, Scene
from dmac_gym.game.disturbances.custom import Computed, Recorded
from dmac_gym.game.disturbances.mixed import OneOf
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.dynamics.kernels import all_finite
from dmac_gym.game.dynamics.plant import limit_power
from dmac_gym.game.game import Game
from dmac_gym.game.protocol import Side, ask, is_policy, lent, offered
from dmac_gym.policies.graph import GraphPolicy
from dmac_gym.policies.loader import first_argument, fit
from dmac_gym.policies.sources import PolicySource, label, resolve, resolve_disturbance
from dmac_gym.policies.task_units import FromTask

RUNAWAY = 1e18  # a policy that works in float32 can hardly square such a level


class Turn(NamedTuple):
    """What went into one answer, besides the observation."""

    state: Any
    known: Known | None


class Player(Mover):
    """A policy on one side of a game, with its state."""

    reactive = True

    def __init__(self, game: Game, side: Side, source: PolicySource, name: str | None = None) -> None:
        self.game, self.name = game, f"the {side} {printable(name or label(source))}"
        self.side, self.context = side, Context(game, side)
        self.state: Any = None
        self.turn = Turn(None, None)
        resolved = resolve(source, side)
        try:
            self.policy = fit(resolved, self.context)
        except Exception as error:  # a factory is the user's code
            cause = describe(error).removeprefix("ValueError: ")
            if isinstance(error, TypeError):
                cause = f"{cause}; a class or function is called with (env)"
                cause += ", or with (t, x, rng) to give w" if side == "adversary" else ""
            raise ValueError(f"{self.name} cannot take step 0: {cause}") from error
        self._pullback = offered(self.policy, "pullback")

    @property
    def gives_gradients(self) -> bool:
        return self._pullback is not None

    def start(self, which: list[int]) -> None:
        if len(which) == self.game.plant.copies:
            self.state = None

    def move(self, active: Mask) -> Floats:
        if not active.any():  # every copy only resets
            return np.zeros((len(active), *self.context.action_space.shape))
        return self.answer(self.game.plant.observe())

    def answer(self, local: Floats) -> Floats:
        """The checked action for the plant's observation `local`."""
        try:
            return self._ask(local)
        except ValueError as error:
            if (peak := np.abs(self.game.plant.x).max()) < RUNAWAY:
                raise
            raise StateOverflow(
                f"the state has run away to {peak:.3g}, where policies overflow: {error}"
            ) from error

    def pullback(
        self, observations: Floats, d_actions: Floats, turn: Turn, d_state: Any
    ) -> tuple[Floats, Any]:
        """The policy's own, as `Policy` describes it, checked."""
        arguments = lent(self.policy, observations), lent(self.policy, d_actions), turn.state, d_state
        try:
            gradient, d_state = self.context.ask(self._pullback, *arguments, replayed=turn.known)
            return np.ascontiguousarray(gradient, np.float32).reshape(observations.shape), d_state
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

    def _ask(self, local: Floats) -> Floats:
        game, observation = self.game, self.game.observe(self.side, local, "local")
        starts = game.plant.times() == 0
        try:
            action, state = self.context.ask(
                ask, self.policy, observation[0] if game.single else observation, self.state, starts, True
            )
        except Exception as error:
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
        self.turn, self.state = Turn(self.state, self.context.last_known), state
        return batch if self.side == "controller" else limit_power(batch, game.rules.power)


def make_opponent(game: Game, side: Side, source: Any, name: str | None = None) -> Mover:
    """What plays against `side`: a disturbance, or against the adversary a controller."""
    opponent = (
        _disturbance(game, source, name) if side == "controller" else Player(game, "controller", source, name)
    )
    opponent.source = source
    return opponent


def _disturbance(game: Game, source: Any, name: str | None) -> Mover:
    scene = Scene(game.plant, game.streams.episode, game.rules.power, game.rules.horizon)
    if isinstance(source, list | tuple) and source and all(isinstance(each, str) for each in source):
        return OneOf(scene, [DISTURBANCES[one_of("disturbance", each, DISTURBANCES)] for each in source])
    resolved = resolve_disturbance(source, game.network)
    if isinstance(resolved, str):
        return DISTURBANCES[resolved](scene)
    if is_policy(resolved) or (callable(resolved) and not _gives_w(resolved)):
        return Player(game, "adversary", resolved, name or label(source))
    if callable(resolved):
        return Computed(scene, resolved)
    return Recorded(scene, resolved, name or label(source))


def _gives_w(function: Any) -> bool:
    """Tells a function `(t, x, rng) -> w` from one of the environment or of the observation."""
    try:
        inspect.signature(function).bind("t", "x", "rng")
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return not isinstance(function, type) and first_argument(function) != "env"
