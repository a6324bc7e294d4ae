"""The base class of the rewards, which is also the reward of the paper's game."""

from typing import Any, ClassVar

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import one_of
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.game import Game, Outcome, ResetOptions
from dmac_gym.game.rules import Rules


class Reward:
    """The controller's reward, whose negative is the adversary's. This one is minus the game's stage cost."""

    terminates: ClassVar[bool] = False  # whether the horizon ends the problem, and does not only cut it short
    boxes_pushes: ClassVar[bool] = False  # whether an adversary's pushes are kept in a box, or to the power
    edge_default: ClassVar[str] = "team"  # the `reward=` of an environment with an agent per edge
    edge_kinds: ClassVar[tuple[str, ...]] = ("team", "local", "ends")

    def __init__(self, game: Game) -> None:
        self.game = game

    @classmethod
    def check_rules(cls, rules: Rules) -> None:
        """Refuse the rules under which this reward means nothing."""

    def check(self, start: ResetOptions, disturbance: Mover | None) -> None:
        """Refuse a start or a disturbance that this reward cannot score, before anything changes."""

    def reset(self, which: Ints, disturbance: Mover | None) -> None:
        """Prepare for the episodes that these copies have begun. With no `disturbance`, the user pushes."""

    def play(self, u: Floats, w: Floats, active: Mask) -> tuple[Outcome, Any]:
        """Take the game's step, and return its outcome and the reward."""
        outcome = self.game.step(u, w, active)
        return outcome, -self.game.stage_cost(outcome)

    def check_edge_kind(self, kind: str) -> str:
        if kind in Reward.edge_kinds and kind not in self.edge_kinds:
            raise ValueError(f"this task has no reward {kind!r}; use a -v1 task, or {self.edge_default!r}")
        return one_of("reward", kind, self.edge_kinds)

    def for_edges(self, kind: str, team: Any) -> Floats:
        """`(K, E)`: each edge's reward of this kind for the last step, whose whole reward was `team`."""
        return np.outer(team, np.ones(self.game.network.n_edges)) if kind == "team" else self.per_edge(kind)

    def per_edge(self, kind: str) -> Floats:
        """`(K, E)`: each edge's own reward for the last step."""
        game, plant = self.game, self.game.plant
        if kind == "local":
            return -game.per_edge(game.node_costs())
        return -self.charged(kind, plant.previous_x**2 - (game.gamma * plant.last_w) ** 2, plant.last_u**2)

    def charged(self, kind: str, nodes: Floats, edges: Floats) -> Floats:
        """Each edge's own cost, and its two ends' costs: all of them, or with "local" its share of them."""
        if kind == "local":
            return edges + self.game.per_edge(nodes)
        ends = self.game.network.edges
        return edges + nodes.take(ends[:, 0], 1) + nodes.take(ends[:, 1], 1)


def require_choice(rules: Rules) -> None:
    """Refuse the rules under which a controller has nothing to learn."""
    if rules.delay and rules.delay + 1 >= rules.horizon:
        raise ValueError(
            f"with delay={rules.delay} no flow moves a level in {rules.horizon} steps; give a longer horizon"
        )
    if rules.flow_limit == 0:
        raise ValueError("flow_limit is 0, which leaves a learner nothing to choose; give a higher one")
