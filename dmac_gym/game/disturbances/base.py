"""The base classes of the disturbances, and what a disturbance may read."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.game.dynamics import Plant
from dmac_gym.game.protocol import Side


@dataclass(frozen=True)
class Setting:
    """All that a disturbance may read."""

    plant: Plant
    rngs: list[np.random.Generator]  # one per copy, so that a copy's run does not depend on the others
    power: float
    horizon: int


class Mover(ABC):
    """What moves on its own in a game: a disturbance, or a policy on either side."""

    reactive = False  # whether its moves may depend on the other side's
    side: Side = "adversary"
    from_rest = True  # False if it may set the first levels, as a scenario can
    source: Any = None  # what the user gave for it, such as a name or a policy

    def start(self, which: list[int]) -> None:  # noqa: B027
        """Prepare for the episodes that these copies have just begun."""

    def forecast(self, copy: int) -> Floats | None:
        """`(horizon, N)`: the mean w of this copy's new episode. None if that is 0 or unknown."""
        return None

    def foresee(self, copy: int) -> Floats | None:
        """Every w of the new episode, with its noise. None if w reacts to the controller."""
        return self.forecast(copy)

    @abstractmethod
    def move(self, active: Mask) -> Floats:
        """This step's moves: contiguous float64 `(K, ·)`. Rows that are not active are ignored."""


class Disturbance(Mover):
    def __init__(self, setting: Setting) -> None:
        self.setting, self.plant = setting, setting.plant
