"""A user's function as a disturbance, which is asked at every step."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import USER_ERRORS, describe, require_finite
from dmac_gym.game.disturbances.base import Disturbance, Setting
from dmac_gym.networks.network import per_node

DisturbanceFunction: TypeAlias = Callable[[int, Floats, np.random.Generator], ArrayLike]


class Computed(Disturbance):
    reactive = True

    def __init__(self, setting: Setting, function: DisturbanceFunction) -> None:
        super().__init__(setting)
        self.function = function

    def move(self, active: Mask) -> Floats:
        w = np.zeros_like(self.plant.a)
        label = getattr(self.function, "__name__", type(self.function).__name__)
        times = self.plant.times().tolist()
        for k in np.flatnonzero(active):
            name = f"what the disturbance {label} returned at step {times[k]}"
            try:
                returned = self.function(times[k], self.plant.x[k].copy(), self.setting.rngs[k])
            except USER_ERRORS as error:
                raise ValueError(
                    f"the disturbance {label} failed at step {times[k]}: {describe(error)}"
                ) from error
            row = per_node(self.plant.network, name, returned)
            if row.shape != w[k].shape:
                raise ValueError(f"{name} has shape {row.shape}; return one value per node, {w[k].shape}")
            require_finite(name, row)
            w[k] = row
        return w
