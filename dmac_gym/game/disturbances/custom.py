"""The user's own disturbances: a recording, as an array or a file, or a function."""

import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import USER_ERRORS, describe, float_array, require_finite
from dmac_gym._support.storage import PathLike
from dmac_gym.game.disturbances.base import Disturbance, Setting
from dmac_gym.networks.network import Network, per_node
from dmac_gym.networks.readers.tables import read_recorded
from dmac_gym.networks.text import TABLE_SUFFIXES, naming, suffix_of

DisturbanceFunction: TypeAlias = Callable[[int, Floats, np.random.Generator], ArrayLike]


def is_recording(path: PathLike) -> bool:
    """Whether this names a `.npy` file or a table. A policy's file is a zip archive, and may be a `.dat`."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on a name like ~$w.csv
    if file.suffix.lower() in (".npy", ".csv"):
        return True
    return suffix_of(file) in TABLE_SUFFIXES and not (file.is_file() and zipfile.is_zipfile(file))


def read_recording(path: PathLike, network: Network) -> Floats:
    """A row per step, and a column per node in the network's order."""
    if suffix_of(path) in TABLE_SUFFIXES:
        with naming(path):
            return read_recorded(path, os.fspath(path), network.labels)
    try:  # it is mapped first, so that a damaged header cannot claim much memory
        return float_array("its content", np.lib.format.open_memmap(Path(path).expanduser(), "r"))
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}; give a (horizon, nodes) array's .npy") from None
    except Exception as error:  # NumPy's header parser has many errors for bad bytes
        raise ValueError(f"{path} is damaged or not an array of numbers ({error}); save it again") from None


class Recorded(Disturbance):
    def __init__(self, setting: Setting, w: ArrayLike, source: str) -> None:
        super().__init__(setting)
        name, network = f"the disturbance {source}", self.plant.network
        rows, shape = per_node(network, name, w), (setting.horizon, network.n_nodes)
        if rows.shape[1:] != shape[1:]:
            raise ValueError(f"{name} has shape {rows.shape}; it must be (horizon, nodes) = {shape}")
        if len(rows) < setting.horizon:
            raise ValueError(
                f"{name} has too few rows: its shape is {rows.shape}, and the horizon needs {shape}; "
                f"give a row for each step, or a horizon of at most {len(rows)}"
            )
        self.w = rows[: setting.horizon].copy()
        require_finite(name, self.w)

    def move(self, active: Mask) -> Floats:
        return self.w.take(self.plant.times(), axis=0, mode="clip")

    def forecast(self, copy: int) -> Floats:
        return self.w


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
