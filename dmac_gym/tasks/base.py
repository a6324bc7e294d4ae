"""What every task has: units, in which a learner sees and acts, and a match that plays in them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.spaces import Box

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import Known
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.game import Game
from dmac_gym.game.match import Match
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules, read_rules
from dmac_gym.game.spaces import stamped
from dmac_gym.networks import Network
from dmac_gym.networks.network import fingerprint

NOT_IN_TASKS = ("gamma", "action_bound", "observation")  # a task has its own reward and spaces


class Units(ABC):
    """Saved models depend on a released task's units, so a change to them needs new ids."""

    side: ClassVar[Side] = "controller"
    bound: ClassVar[float]  # on the observation's values
    rests_on: ClassVar[tuple[str, ...]]  # the rules that a model's observations and actions are measured by
    size: int  # of an observation
    edge_size: int  # of one edge's
    needs_known = False  # whether `observe` must be told the time or the flows in transit

    def __init__(self, network: Network, rules: Rules) -> None:
        self.network, self.rules = network, rules

    @classmethod
    def for_model(cls, stamp: Mapping[str, Any], network: Network, rules: Rules) -> Self:
        """The units in which a model with this stamp plays a game with these rules."""
        return cls(network, rules)

    @abstractmethod
    def observe(self, local: Floats, known: Known | None) -> tuple[Floats, Floats]:
        """A batch of observations, from local ones; and what an action of 1 stands for, `(K, 1 or E)`."""

    @staticmethod
    @abstractmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        """Whether a batch has the marks that the task gives its observations. Few wrappers spare them."""

    def per_edge(self, observations: Floats) -> Floats:
        """`(K, E, edge_size)`: each edge's part of the observations."""
        raise NotImplementedError

    def spaces(self, task: str, *, per_edge: bool = False) -> tuple[Box, Box]:
        """For observations and for actions, stamped with all that it takes to make these units again."""
        network, rules, controls = self.network, self.rules, self.side == "controller"
        facts: dict[str, Any] = {"task": task, "side": self.side, "per_edge": per_edge, "action_bound": 1.0}
        facts |= {"power": rules.power, "delay": rules.delay * controls, "flow_limit": rules.flow_limit}
        facts |= {"nodes": network.n_nodes, "edges": network.n_edges, "network": fingerprint(network)}
        facts = {name: getattr(rules, name) for name in self.rests_on} | facts
        actions = 1 if per_edge else network.n_edges if controls else network.n_nodes
        seen = Box(-self.bound, self.bound, (self.edge_size if per_edge else self.size,), np.float32)
        return stamped(seen, **facts), stamped(Box(-1, 1, (actions,), np.float32), **facts)


class TaskMatch(Match):
    units_kind: ClassVar[type[Units]]
    edge_reward: ClassVar[str] = "team"  # the default with an agent per edge

    def __init__(self, game: Game, task: str, opponent: Mover) -> None:
        super().__init__(game, self.units_kind.side, opponent)
        self.task, self.units = task, self.units_kind(game.network, game.rules)

    @classmethod
    def read_rules(cls, caller: str, given: Mapping[str, Any], flaws: Mapping[str, Any]) -> Rules:
        rules = read_rules(caller, given, NOT_IN_TASKS, gamma=0, initial_std=0, **flaws)
        if cls.units_kind.side == "adversary":
            return rules
        if rules.delay and rules.delay + 1 >= rules.horizon:
            raise ValueError(
                f"with delay={rules.delay} no flow moves a level in {rules.horizon} steps; "
                "give a longer horizon"
            )
        if rules.flow_limit == 0:
            raise ValueError("flow_limit is 0, which leaves a learner nothing to choose; give a higher one")
        return rules

    def spaces(self) -> tuple[Box, Box]:
        return self.units.spaces(self.task)

    def observe(self, local: Floats) -> Floats:
        known = self.game.known() if self.units.needs_known else None
        observations, self.unit = self.units.observe(self.game.observe(self.side, local, "local"), known)
        return observations
