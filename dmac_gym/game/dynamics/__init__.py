"""The batched step and the nodes' estimator, compiled. Nothing here knows of Gymnasium."""

from dmac_gym.game.dynamics.kernels import FEATURES
from dmac_gym.game.dynamics.plant import Plant, StateOverflow

__all__ = ["FEATURES", "Plant", "StateOverflow"]
