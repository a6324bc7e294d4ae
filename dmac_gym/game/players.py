"""Seats a policy or a disturbance in a game, to move on its own."""

import inspect
from typing import Any

import numpy as np

from dmac_gym._arrays import Floats, Mask
from dmac_gym._checks import describe, float_array, one_of, require_finite
from dmac_gym.disturbances import DISTURBANCES, Context, Disturbance
from dmac_gym.disturbances.custom import Computed, Recorded
from dmac_gym.disturbances.mixed import OneOf
from dmac_gym.dynamics import StateOverflow
from dmac_gym.dynamics.kernels import all_finite
from dmac_gym.game.game import Game
from dmac_gym.game.seat import Seat
from dmac_gym.loading.loader import first_argument, seat_policy
from dmac_gym.loading.sources import DisturbanceSource, PolicySource, label, resolve, resolve_disturbance
from dmac_gym.policies.protocol import Side, asking, is_policy, offered

RUNAWAY = 1e18  # a policy that works in float32 can hardly square such a level


class Player:
    """A policy in a seat, with its state."""

    reactive = True

    def __init__(self, game: Game, side: Side, source: PolicySource, name: str | None = None) -> None:
        self.game, self.name = game, f"the {side} {name or label(source)}"
        self.seat = Seat(game, side, "local")
        self.state: Any = None
        resolved = resolve(source, side)
        try:
            self.policy = seat_policy(resolved, self.seat)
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

    def forecast(self, copy: int) -> None:
        """A policy's moves cannot be foreseen."""

    def move(self, active: Mask) -> Floats:
        if not active.any():  # every copy only resets
            return np.zeros((len(active), self.seat.n_actions))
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
        self, observations: Floats, d_actions: Floats, state: Any, d_state: Any
    ) -> tuple[Floats, Any]:
        """The policy's own, as `Policy` describes it, checked."""
        token = asking.set(self.seat)
        try:
            gradient, d_state = self._pullback(observations, d_actions, state, d_state)
            return np.ascontiguousarray(gradient, np.float32).reshape(observations.shape), d_state
        except Exception as error:
            raise ValueError(
                f"the pullback of {self.name} failed: {describe(error)}; pullback(observation, d_action, "
                "state, d_state) must return (d_observation, d_state), the first in the observation's shape"
            ) from error
        finally:
            asking.reset(token)

    def _ask(self, local: Floats) -> Floats:
        plant, observation = self.game.plant, self.seat.observe(local)
        if self.game.single:
            observation = observation[0]
        token = asking.set(self.seat)
        try:
            action, state = self.policy.predict(
                observation, state=self.state, episode_start=plant.t == 0, deterministic=True
            )
        except Exception as error:
            raise ValueError(
                f"{self.name} failed at step {plant.t.max()}: {describe(error)}; a policy's "
                "predict(observation, state, episode_start, deterministic) takes one observation or a batch, "
                "and returns (action, state); one that was trained on a task needs dmac_gym.task_policy"
            ) from error
        finally:
            asking.reset(token)
        try:
            batch = self.seat.read_action(action)
        except ValueError:
            batch = None
        if batch is None or not all_finite(batch):  # naming the action takes longer than reading it
            name = f"the action of {self.name} at step {plant.t.max()}"
            require_finite(name, float_array(name, action))
            batch = self.seat.read_action(action, name)
        self.state = state
        return batch


def make_disturbance(game: Game, source: DisturbanceSource, name: str | None = None) -> Disturbance | Player:
    context = Context(game.plant, game.streams.episode, game.rules.power, game.rules.horizon)
    if isinstance(source, list | tuple) and source and all(isinstance(each, str) for each in source):
        return OneOf(context, [DISTURBANCES[one_of("disturbance", each, DISTURBANCES)] for each in source])
    resolved = resolve_disturbance(source)
    if isinstance(resolved, str):
        return DISTURBANCES[resolved](context)
    if is_policy(resolved) or (callable(resolved) and not _gives_w(resolved)):
        return Player(game, "adversary", resolved, name or label(source))
    return Computed(context, resolved) if callable(resolved) else Recorded(context, resolved)


def _gives_w(function: Any) -> bool:
    """Tells a function `(t, x, rng) -> w` from one of the environment or of the observation."""
    try:
        inspect.signature(function).bind("t", "x", "rng")
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return not isinstance(function, type) and first_argument(function) != "env"
