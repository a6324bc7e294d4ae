"""A Stable-Baselines3 `VecEnv` on the batched step."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import one_of, whole_number
from dmac_gym.classic.views import VIEWS, make_view
from dmac_gym.envs.sb3 import AgentsVecEnv
from dmac_gym.envs.shell import make_match
from dmac_gym.game.game import Outcome
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import lists_rules
from dmac_gym.game.spaces import stamped
from dmac_gym.networks import NetworkSource

FOR_LEARNERS: dict[str, Any] = {"gamma": 0, "initial_std": 0}


class TrainingVecEnv(AgentsVecEnv):
    """Either side of the game. `save_policy` exports a model trained on it.

    With `view="whole"`, each copy of the network is one environment, with the game's actions and reward.
    With `view="shared"`, each node of each copy is one, rewarded for the costs that its move can change.

    Args:
        network: a `Network`, a networkx graph, a path or a spec.
        opponent: a disturbance for the controller, or a controller for the adversary.
            By default `noise` or `minimax`.
        side: "controller" or "adversary".
        view: "shared" or "whole".
        copies: of the network.
        rules: as for the environments, but `gamma` and `initial_std` default to 0, which suits learners.

    >>> TrainingVecEnv("tree:7", "step", copies=2, delay=1).reset().shape
    (14, 13)
    """

    @lists_rules(**FOR_LEARNERS)
    def __init__(
        self,
        network: NetworkSource = "tree:31",
        opponent: Any = None,
        *,
        side: Side = "controller",
        view: str = "shared",
        copies: int = 8,
        **rules: Any,
    ) -> None:
        one_of("side", side, ("controller", "adversary"))
        self.view_name = one_of("view", view, VIEWS)
        if view == "shared" and rules.get("observation", "local") != "local":
            raise ValueError(
                "a shared policy reads the nodes' estimator; use observation='local' or view='whole'"
            )
        if opponent is None:
            opponent = "noise" if side == "controller" else "minimax"
        copies = whole_number("copies", copies, 1)
        match = make_match("TrainingVecEnv", None, side, network, copies, opponent, rules, **FOR_LEARNERS)
        self._begin(match)
        game = self._game
        self._view = make_view(view, side, game.network, game.rules.observation, game.rules.power)
        if view == "shared":  # only its rewards need these, and around a hub they are large
            self._own_edges = game.network.input_matrix != 0
            self._neighbourhood = self._own_edges @ self._own_edges.T
        bound, self._agents = self._view.scale, self._view.agents
        observations = stamped(Box(-np.inf, np.inf, (self._view.n_inputs,)), action_bound=bound)
        # A model keeps its spaces through `save` and `load`, so they tell `save_policy` what it needs.
        training = {
            "side": side,
            "view": view,
            "observation": game.rules.observation,
            "power": game.rules.power,
            "size": (game.network.n_nodes, game.network.n_edges) if view == "whole" else None,
            "flaws": game.rules.flaws(),
        }
        actions = stamped(Box(-bound, bound, (self._view.n_outputs,)), action_bound=bound, training=training)
        super().__init__(copies * self._agents, observations, actions)

    def _play(self, actions: Floats) -> tuple[Outcome, Floats]:
        moves = self._view.actions(self._seen, actions.astype(np.float32) / self._view.scale)
        outcome, reward = self._match.step(moves, self._game.plant.everyone)
        if self.view_name == "shared":
            reward = self._nearby_costs() * (-1 if self.side == "controller" else 1)
        return outcome, reward

    def _inputs(self, local: Floats) -> Floats:
        observations = self._match.role.observe(local)
        self._seen = observations.reshape(*observations.shape[:2], -1)  # bare levels become a column
        return self._view.inputs(self._seen)

    def _nearby_costs(self) -> Floats:
        """`(K, N)`: the costs a node can change: its edges' u², and its own and its neighbours' new x²."""
        plant = self._game.plant
        touched = (self._own_edges @ plant.last_u.T**2 + self._neighbourhood @ plant.x.T**2).T
        costs: Floats = touched - (self.gamma * plant.last_w) ** 2
        return costs
