"""The part of the cost that each node answers for, when all nodes share one policy."""

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym.controllers.base import Side
from dmac_gym.dynamics.kernels import LAST_W
from dmac_gym.envs.game import Game


class NodeCredit:
    """A node's edges' u², and the new x² of itself and its neighbours: all that its move touches."""

    def __init__(self, game: Game, side: Side) -> None:
        self.game, self.side = game, side
        self.incidence = (game.network.input_matrix != 0).astype(np.float64)
        self.neighbourhood = (self.incidence @ self.incidence.T).astype(np.float64)
        self.neighbourhood.setdiag(1)
        self.neighbourhood.data[:] = 1

    def of_last_step(self, totals: Floats) -> Floats:
        """`(K, N)`, given the plant's totals."""
        game, plant = self.game, self.game.plant
        cost: Floats = (self.incidence @ plant.last_u.T**2 + self.neighbourhood @ plant.x.T**2).T
        price = np.full(plant.copies, game.gamma**2)
        if self.side == "adversary":
            # At the power limit, what one node spends the others lose, at the going rate of cost per energy.
            at_limit = totals[1] > 0.999 * game.power * game.network.n_nodes
            price[at_limit] = totals[0, at_limit] / totals[1, at_limit]
        return cost - price[:, None] * plant.state[:, LAST_W] ** 2
