"""One side's place in a game: what it sees, and what it may do."""

from functools import cached_property
from typing import Self

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats
from dmac_gym._checks import float_array
from dmac_gym.controllers.base import Side, observation_shape
from dmac_gym.dynamics.kernels import FIT, LEVEL
from dmac_gym.dynamics.plant import limit_power
from dmac_gym.envs.game import Game
from dmac_gym.networks import Network


class GameFacts:
    """What every environment tells of its game. Vector environments add a leading axis of copies."""

    _game: Game

    @property
    def network(self) -> Network:
        return self._game.network

    @property
    def gamma(self) -> float:
        """The game's ℓ2 level."""
        return self._game.gamma

    @property
    def power(self) -> float:
        return self._game.power

    @property
    def horizon(self) -> int:
        return self._game.horizon

    @property
    def observation_kind(self) -> str:
        return self._game.observation_kind

    @property
    def a(self) -> Floats:
        """The true model, `(N,)`, as a float64 copy."""
        return self._game.for_user(self._game.plant.a)

    @property
    def x(self) -> Floats:
        """The levels, `(N,)`, as a float64 copy."""
        return self._game.for_user(self._game.plant.x)

    def node_costs(self) -> Floats:
        """`(N,)` shares that sum to the last stage cost: a node's x and w terms, and half its edges' u²."""
        return self._game.for_user(self._game.plant.node_costs(self.gamma))


class Seat(GameFacts):
    """It is also the `env` that an opponent's factory is given, so it answers as an environment would."""

    def __init__(self, game: Game, side: Side, observation: str | None = None) -> None:
        self._game, self.side = game, side
        self._kind = observation or game.observation_kind
        self.n_actions = game.network.n_edges if side == "controller" else game.network.n_nodes
        self._batch_shape = (game.plant.copies, self.n_actions)
        self._action_shape = (self.n_actions,) if game.single else self._batch_shape

    @property
    def unwrapped(self) -> Self:
        return self

    @property
    def observation_kind(self) -> str:
        return self._kind

    @cached_property
    def observation_space(self) -> Box:
        shape = observation_shape(self.network, self.side, self._kind)
        low = np.full(shape, -np.inf, np.float32)
        low[..., FIT:] = 0 if self._kind == "local" else -np.inf
        return Box(low, np.inf, shape, np.float32)

    @cached_property
    def action_space(self) -> Box:
        pushes = np.sqrt(self.network.n_nodes * self.power)
        bound = float(self._game.action_bound if self.side == "controller" else pushes)
        return Box(-bound, bound, (self.n_actions,), np.float32)

    def view(self, local: Floats) -> Floats:
        """This side's batch of observations, from the plant's. It may be `local` itself."""
        if self.side == "controller":
            return local if self._kind == "local" else local[..., LEVEL].copy()
        seen = local if self._kind == "local" else local[..., :1]
        return np.concatenate([seen, self._game.plant.a[..., None]], axis=2, dtype=np.float32)

    def read_action(self, action: ArrayLike, name: str = "the action") -> Floats:
        """A fresh float64 batch of actions, of a shape that the plant can trust."""
        values = float_array(name, action)
        if values.shape != self._action_shape:
            unit = "flow per edge" if self.side == "controller" else "push per node"
            unit += "" if self._game.single else " for each copy in the batch"
            raise ValueError(f"{name} has shape {values.shape}; give one {unit}, shape {self._action_shape}")
        batch = values[None] if self._game.single else values
        return batch if self.side == "controller" else limit_power(batch, self.power)
