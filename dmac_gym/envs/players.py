"""Seats a policy or a disturbance in a game, to move on its own."""

import inspect
import os
from math import prod
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats, Mask
from dmac_gym._checks import float_array, require_finite
from dmac_gym.controllers.base import BasePolicy, Side, observation_shape
from dmac_gym.controllers.learned import Weights
from dmac_gym.controllers.load import PolicySource, build, is_policy, label, resolve
from dmac_gym.disturbances import DISTURBANCES, Disturbance, Scene
from dmac_gym.disturbances.custom import Computed, DisturbanceFunction, Recorded, read_recording
from dmac_gym.dynamics import StateOverflow
from dmac_gym.envs.game import OBSERVATIONS, Game
from dmac_gym.envs.seat import Seat

DisturbanceSource: TypeAlias = PolicySource | DisturbanceFunction | ArrayLike

RUNAWAY = 1e18  # a policy that works in float32 can hardly square such a level


class Player:
    """A policy in a seat, with its recurrent state."""

    def __init__(self, game: Game, side: Side, source: PolicySource, name: str | None = None) -> None:
        self.game, self.name = game, f"the {side} {name or label(source)}"
        self.state: Any = None
        resolved = resolve(source, side)
        # Our own policies may always read the estimator, whatever the user's policies are shown.
        ours = isinstance(resolved, Weights | BasePolicy) or (
            isinstance(resolved, type) and issubclass(resolved, BasePolicy)
        )
        self.seat = Seat(game, side, "local" if ours else None)
        try:
            self._sit(resolved)
        except Exception as error:  # a factory is the user's code
            cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
            if isinstance(error, TypeError):
                cause = f"{cause}; a class or function is called with (env)"
                cause += ", or with (t, x, rng) to give w" if side == "adversary" else ""
            raise ValueError(f"{self.name} cannot take step 0: {cause}") from error

    def _sit(self, resolved: Any) -> None:
        game, side = self.game, self.seat.side
        self.policy = build(resolved, self.seat)
        self.shape = observation_shape(game.network, side, self.seat.observation_kind)
        if isinstance(self.policy, BasePolicy):
            if self.policy.side != side:
                raise ValueError(f"it plays the {self.policy.side}'s side; give a policy for the {side}'s")
            self.policy = self.policy.moved_to(self.seat)
        elif declared := getattr(getattr(self.policy, "observation_space", None), "shape", None):
            # A model trained on levels, or behind FlattenObservation, gets what it was trained on.
            shapes = {kind: observation_shape(game.network, side, kind) for kind in OBSERVATIONS}
            fitting = [kind for kind, shape in shapes.items() if tuple(declared) in (shape, (prod(shape),))]
            if not fitting:
                raise ValueError(
                    f"it observes shape {tuple(declared)}, but this network gives {self.shape}; "
                    "use the network and the side that it was trained on, or save_policy for a shared view"
                )
            self.seat, self.shape = Seat(game, side, fitting[0]), tuple(declared)

    def start(self, which: list[int]) -> None:
        if len(which) == self.game.plant.copies:
            self.state = None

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

    def _ask(self, local: Floats) -> Floats:
        t = self.game.plant.t
        observation = self.seat.view(local).reshape(self.shape if self.game.single else (-1, *self.shape))
        try:
            action, state = self.policy.predict(
                observation, state=self.state, episode_start=t == 0, deterministic=True
            )
        except Exception as error:
            raise ValueError(
                f"{self.name} failed at step {t.max()} on an observation of shape {observation.shape}: "
                f"{type(error).__name__}: {error}; predict(observation, state, episode_start, deterministic) "
                "must take one observation or a batch, and return (action, state)"
            ) from error
        name = f"the action of {self.name} at step {t.max()}"
        values = float_array(name, action)
        require_finite(name, values)
        batch = self.seat.read_action(values, name)
        self.state = state
        return batch


def resolve_disturbance(source: DisturbanceSource) -> Any:
    """Read a disturbance's file or import its code, if it names any."""
    if isinstance(source, str) and source in DISTURBANCES:
        return source
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".npy":
        return read_recording(Path(source))
    return resolve(source, "adversary", tuple(DISTURBANCES))  # type: ignore[arg-type]


def make_disturbance(game: Game, source: DisturbanceSource, name: str | None = None) -> Disturbance | Player:
    scene = Scene(game.plant, game.rngs, game.power, game.horizon)
    resolved = resolve_disturbance(source)
    if isinstance(resolved, str):
        return DISTURBANCES[resolved](scene)
    if is_policy(resolved) or (callable(resolved) and _is_factory(resolved)):
        return Player(game, "adversary", resolved, name or label(source))
    return Computed(scene, resolved) if callable(resolved) else Recorded(scene, resolved)


def _is_factory(function: Any) -> bool:
    """Tells a factory, `env -> policy`, from a function `(t, x, rng) -> w`."""
    try:
        signature = inspect.signature(function)
        signature.bind("t", "x", "rng")
    except TypeError:
        return True
    except ValueError:  # no signature
        return isinstance(function, type)
    return isinstance(function, type) or next(iter(signature.parameters)) == "env"
