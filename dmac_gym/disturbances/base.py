"""What a disturbance is to the environments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dmac_gym._arrays import Floats, Mask
from dmac_gym.dynamics import Plant


@dataclass(frozen=True)
class Context:
    """All that a disturbance may read."""

    plant: Plant
    rngs: list[np.random.Generator]  # one per copy, so that a copy's run does not depend on the others
    power: float
    horizon: int


class Disturbance(ABC):
    reactive = False  # whether its w may depend on what the controller does

    def __init__(self, context: Context) -> None:
        self.context = context
        self.plant = context.plant

    def start(self, which: list[int]) -> None:  # noqa: B027
        """Prepare for the episodes that these copies have just begun."""

    def forecast(self, copy: int) -> Floats | None:
        """`(horizon, N)`: the mean w of this copy's new episode. None if that is 0 or unknown."""
        return None

    @abstractmethod
    def move(self, active: Mask) -> Floats:
        """This step's `w`: contiguous float64 `(K, N)`. Rows that are not active are ignored."""
