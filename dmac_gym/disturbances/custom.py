"""The user's own disturbances: a recorded array, or a function."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats, Mask
from dmac_gym._checks import float_array, require_finite
from dmac_gym.disturbances.base import Disturbance, Scene

DisturbanceFunction: TypeAlias = Callable[[int, Floats, np.random.Generator], ArrayLike]


class Recorded(Disturbance):
    def __init__(self, scene: Scene, w: ArrayLike) -> None:
        super().__init__(scene)
        self.w = float_array("the disturbance", w)
        shape = (scene.horizon, self.plant.network.n_nodes)
        if self.w.shape != shape:
            raise ValueError(
                f"the disturbance has shape {self.w.shape}; it must be (horizon, nodes) = {shape}"
            )
        require_finite("the disturbance", self.w)

    def move(self, active: Mask) -> Floats:
        return self.w.take(self.plant.t, axis=0, mode="clip")


class Computed(Disturbance):
    def __init__(self, scene: Scene, function: DisturbanceFunction) -> None:
        super().__init__(scene)
        self.function = function

    def move(self, active: Mask) -> Floats:
        w = np.zeros_like(self.plant.a)
        label = getattr(self.function, "__name__", type(self.function).__name__)
        times = self.plant.t.tolist()
        for k in np.flatnonzero(active):
            name = f"what the disturbance {label} returned at step {times[k]}"
            try:
                returned = self.function(times[k], self.plant.x[k].copy(), self.scene.rngs[k])
            except Exception as error:
                raise ValueError(
                    f"the disturbance {label} failed at step {times[k]}: {type(error).__name__}: {error}"
                ) from error
            row = float_array(name, returned)
            if row.shape != w[k].shape:
                raise ValueError(f"{name} has shape {row.shape}; return one value per node, {w[k].shape}")
            require_finite(name, row)
            w[k] = row
        return w
