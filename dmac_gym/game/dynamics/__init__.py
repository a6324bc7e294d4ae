"""The batched step and the nodes' estimator, compiled. Nothing here knows of Gymnasium.

In the shapes of arrays, K counts the copies, N the nodes, E the edges and M a node's candidates.
"""

from dmac_gym.game.dynamics.kernels import FEATURES
from dmac_gym.game.dynamics.plant import Plant, StateOverflow

__all__ = ["FEATURES", "Plant", "StateOverflow"]
