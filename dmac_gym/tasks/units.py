"""The units in which one side sees and acts: the plant's own, or those of a task."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.spaces import Box

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import Context
from dmac_gym.game.dynamics.plant import limit_power
from dmac_gym.game.game import Game
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules
from dmac_gym.game.spaces import stamped
from dmac_gym.networks import Network
from dmac_gym.networks.network import fingerprint


class Units:
    """The controller's units in the paper's game: the plant's observation, and unscaled flows."""

    side: ClassVar[Side] = "controller"

    def __init__(self, network: Network, rules: Rules) -> None:
        self.network, self.rules = network, rules

    def spaces(self, game: Game, task: str | None, *, per_edge: bool = False) -> tuple[Box, Box]:
        """For the observations and the actions of one copy, or of one edge."""
        context, bound = Context(game, self.side), self.rules.action_bound
        whole = context.observation_space
        if per_edge:
            return Box(whole.low[:2], whole.high[:2]), Box(-bound, bound, (1,))
        return whole, context.action_space

    def show(self, game: Game, local: Floats) -> tuple[Floats, Floats | None]:
        """The batch of observations, from the plant's; and what an action of 1 stands for, unless it is 1."""
        return game.observe(self.side, local, self.rules.observation), None

    def confine(self, moves: Floats) -> Floats:
        """The flows or the pushes that this side may make. It may change `moves`."""
        return moves if self.side == "controller" else limit_power(moves, self.rules.power)

    def per_edge(self, observations: Floats) -> Floats:
        """`(K, E, ...)`: each edge's part of the observations."""
        return observations[:, self.network.edges]


class AdversaryUnits(Units):
    side = "adversary"


class TaskUnits(Units, ABC):
    """Saved models depend on a released task's units, so a change to them needs new ids."""

    bound: ClassVar[float]  # on the observation's values
    rests_on: ClassVar[tuple[str, ...]]  # the rules that these units depend on
    size: int  # of an observation
    edge_size: int  # of one edge's
    needs_known = False  # whether `observe` must be told the time or the flows in transit

    @classmethod
    def for_model(cls, stamp: Mapping[str, Any], network: Network, rules: Rules) -> Self:
        """The units in which a model with this stamp plays a game with these rules."""
        return cls(network, rules)

    @abstractmethod
    def observe(self, local: Floats, known: Any) -> tuple[Floats, Floats]:
        """A batch of observations, from local ones; and what an action of 1 stands for, `(K, 1 or E)`."""

    @staticmethod
    @abstractmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        """Whether a batch has the values that these units always give. Most wrappers would change them."""

    def show(self, game: Game, local: Floats) -> tuple[Floats, Floats]:
        seen = game.observe(self.side, local, "local")
        return self.observe(seen, game.known(self.side) if self.needs_known else None)

    def spaces(self, game: Game, task: str | None, *, per_edge: bool = False) -> tuple[Box, Box]:
        """For observations and for actions, stamped with all that it takes to make these units again."""
        network, rules, controls = self.network, self.rules, self.side == "controller"
        facts: dict[str, Any] = {"task": task, "side": self.side, "per_edge": per_edge, "action_bound": 1.0}
        facts |= {"power": rules.power, "delay": rules.delay * controls, "flow_limit": rules.flow_limit}
        facts |= {"nodes": network.n_nodes, "edges": network.n_edges, "network": fingerprint(network)}
        facts = {name: getattr(rules, name) for name in self.rests_on} | facts
        actions = 1 if per_edge else network.n_edges if controls else network.n_nodes
        seen = Box(-self.bound, self.bound, (self.edge_size if per_edge else self.size,), np.float32)
        return stamped(seen, **facts), stamped(Box(-1, 1, (actions,), np.float32), **facts)
