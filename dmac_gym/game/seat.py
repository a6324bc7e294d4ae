"""One side's place in a game: what it sees, and what it may do."""

from functools import cached_property
from typing import Self

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats
from dmac_gym._checks import float_array
from dmac_gym.dynamics.kernels import FIT, LEVEL, PREVIOUS_LEVEL
from dmac_gym.dynamics.plant import limit_power
from dmac_gym.game.game import Game
from dmac_gym.networks import Network
from dmac_gym.policies.protocol import Side
from dmac_gym.policies.spaces import levels_only, observation_shape, stamped
from dmac_gym.rules import Rules


class GameAttributes:
    """What every environment tells of its game. Vector environments add a leading axis of copies."""

    _game: Game

    @property
    def network(self) -> Network:
        return self._game.network

    @property
    def rules(self) -> Rules:
        """The arguments that set the game, the flaws among them, as attributes that cannot be changed."""
        return self._game.rules

    @property
    def gamma(self) -> float:
        """The game's ℓ2 level."""
        return self._game.gamma

    @property
    def power(self) -> float:
        return self.rules.power

    @property
    def horizon(self) -> int:
        return self.rules.horizon

    @property
    def observation_kind(self) -> str:
        return self.rules.observation

    @property
    def a(self) -> Floats:
        """The true model, `(N,)`, as a float64 copy."""
        return self._game.for_user(self._game.plant.a)

    @property
    def first_a(self) -> Floats:
        """The true model at the start of the episode. Only under `drift` does it differ from `a`."""
        return self._game.for_user(self._game.plant.first_a)

    @property
    def x(self) -> Floats:
        """The true levels, `(N,)`, as a float64 copy."""
        return self._game.for_user(self._game.plant.x)

    @property
    def in_transit(self) -> Floats:
        """`(delay, E)`: the flows that are chosen and have yet to act, the next one first."""
        return self._game.for_user(self._game.plant.in_transit())

    def node_costs(self) -> Floats:
        """`(N,)` shares that sum to the last stage cost: a node's x and w terms, and half its edges' u²."""
        return self._game.for_user(self._game.node_costs())


class Seat(GameAttributes):
    """It is also the `env` that a policy's factory is given, so it answers as an environment would."""

    def __init__(self, game: Game, side: Side, observation: str | None = None) -> None:
        self._game, self.side = game, side
        self._kind = observation or game.rules.observation
        self.n_actions = game.network.n_edges if side == "controller" else game.network.n_nodes
        self._batch_shape = (game.plant.copies, self.n_actions)
        self._action_shape = (self.n_actions,) if game.single else self._batch_shape

    @property
    def unwrapped(self) -> Self:
        return self

    @property
    def observation_kind(self) -> str:
        return self._kind

    def showing(self, observation: str) -> "Seat":
        """The same seat, with another kind of observation."""
        return Seat(self._game, self.side, observation)

    @cached_property
    def observation_space(self) -> Box:
        shape = observation_shape(self.network, self.side, self._kind)
        low = np.full(shape, -np.inf, np.float32)
        low[..., FIT:] = 0 if self._kind == "local" else -np.inf
        return stamped(Box(low, np.inf, shape, np.float32), action_bound=self._action_bound)

    @cached_property
    def action_space(self) -> Box:
        bound = self._action_bound
        return stamped(Box(-bound, bound, (self.n_actions,), np.float32), action_bound=bound)

    @property
    def _action_bound(self) -> float:
        pushes = np.sqrt(self.network.n_nodes * self.power)
        return float(self.rules.action_bound if self.side == "controller" else pushes)

    def observe(self, local: Floats) -> Floats:
        """This side's batch of observations, from the plant's. It may be `local` itself."""
        if self.side == "adversary":
            plant = self._game.plant
            local = np.concatenate([local, plant.a[..., None]], axis=2, dtype=np.float32)
            if plant.sensor:
                local[..., LEVEL], local[..., PREVIOUS_LEVEL] = plant.x, plant.previous_x
        return local if self._kind == "local" else levels_only(local, self.side)

    def read_action(self, action: ArrayLike, name: str = "the action") -> Floats:
        """A fresh float64 batch of actions, of a shape that the plant can trust."""
        values = float_array(name, action)
        if values.shape != self._action_shape:
            unit = "flow per edge" if self.side == "controller" else "push per node"
            unit += "" if self._game.single else " for each copy in the batch"
            raise ValueError(f"{name} has shape {values.shape}; give one {unit}, shape {self._action_shape}")
        return self.in_game_units(values[None] if self._game.single else values)

    def in_game_units(self, actions: Floats) -> Floats:
        """The flows or pushes that a float64 batch of actions stands for. It may overwrite them."""
        return actions if self.side == "controller" else limit_power(actions, self.power)
