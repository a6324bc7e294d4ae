"""The user's own disturbances: a recorded array, or a function."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats, Mask
from dmac_gym._checks import describe, float_array, require_finite
from dmac_gym.disturbances.base import Disturbance, Scene
from dmac_gym.networks.network import per_node

DisturbanceFunction: TypeAlias = Callable[[int, Floats, np.random.Generator], ArrayLike]


def read_recording(path: Path) -> Floats:
    """A `.npy` file. It is mapped first, so that a damaged header cannot claim much memory."""
    try:
        return float_array("its content", np.lib.format.open_memmap(path.expanduser(), "r"))
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}; give a (horizon, nodes) array's .npy") from None
    except Exception as error:  # NumPy's header parser has many errors for bad bytes
        raise ValueError(f"{path} is damaged or not an array of numbers ({error}); save it again") from None


class Recorded(Disturbance):
    def __init__(self, scene: Scene, w: ArrayLike) -> None:
        super().__init__(scene)
        self.w = per_node(self.plant.network, "the disturbance", w)
        shape = (scene.horizon, self.plant.network.n_nodes)
        if self.w.shape != shape:
            raise ValueError(
                f"the disturbance has shape {self.w.shape}; it must be (horizon, nodes) = {shape}"
            )
        require_finite("the disturbance", self.w)

    def move(self, active: Mask) -> Floats:
        return self.w.take(self.plant.times(), axis=0, mode="clip")

    def forecast(self, copy: int) -> Floats:
        return self.w


class Computed(Disturbance):
    reactive = True

    def __init__(self, scene: Scene, function: DisturbanceFunction) -> None:
        super().__init__(scene)
        self.function = function

    def move(self, active: Mask) -> Floats:
        w = np.zeros_like(self.plant.a)
        label = getattr(self.function, "__name__", type(self.function).__name__)
        times = self.plant.times().tolist()
        for k in np.flatnonzero(active):
            name = f"what the disturbance {label} returned at step {times[k]}"
            try:
                returned = self.function(times[k], self.plant.x[k].copy(), self.scene.rngs[k])
            except Exception as error:
                raise ValueError(
                    f"the disturbance {label} failed at step {times[k]}: {describe(error)}"
                ) from error
            row = per_node(self.plant.network, name, returned)
            if row.shape != w[k].shape:
                raise ValueError(f"{name} has shape {row.shape}; return one value per node, {w[k].shape}")
            require_finite(name, row)
            w[k] = row
        return w
