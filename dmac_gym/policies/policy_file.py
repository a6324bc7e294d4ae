"""The policy file: a NumPy `.npz` of plain arrays, one of which is UTF-8 JSON. Reading it runs no code."""

import json
import platform
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import located, one_of, require_finite
from dmac_gym._support.storage import PathLike, atomic_file, check_format, json_line
from dmac_gym._version import __version__
from dmac_gym.controllers import graph_network
from dmac_gym.game.policy import BatchPolicy
from dmac_gym.game.protocol import Side
from dmac_gym.policies.graph import GraphPolicy

FORMAT = 2
MAX_BYTES = 2**30  # unpacked
# By the view that a file names, the class that holds its content.
VIEWS = {
    "graph": "policies.policy_file:GraphWeights",
    "shared": "classic.policy:Weights",
    "whole": "classic.policy:Weights",
}


class Saved(ABC):
    """What a policy file holds. Calling it with an environment gives the policy."""

    side: Side
    record: dict[str, Any]  # of its training
    reads_estimator: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, env: Any) -> BatchPolicy: ...

    @abstractmethod
    def contents(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        """The file's header, with the earliest format that can hold it; and its arrays."""

    @classmethod
    @abstractmethod
    def from_contents(cls, header: dict[str, Any], arrays: dict[str, Any]) -> Self: ...


@dataclass(frozen=True, eq=False)
class GraphWeights(Saved):
    arrays: Mapping[str, Floats]
    record: dict[str, Any] = field(default_factory=dict)

    side = "controller"

    def __call__(self, env: Any) -> GraphPolicy:
        act = partial(graph_network.act, np, self.arrays)
        with_gradients = partial(graph_network.with_gradients, self.arrays)
        return GraphPolicy(env, self.side, "saved controller", act, with_gradients)

    def contents(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        return {"format": 2, "side": self.side, "view": "graph"}, self.arrays

    @classmethod
    def from_contents(cls, header: dict[str, Any], arrays: dict[str, Any]) -> Self:
        wanted = graph_network.shapes(arrays["hidden_bias"].size // 2)
        if any(arrays[name].shape != shape for name, shape in wanted.items()):
            raise ValueError("its layers do not fit each other")
        return cls({name: arrays[name].astype(np.float32) for name in wanted}, header["record"])


def library_versions() -> dict[str, str]:
    """For a saved policy's record of its training."""
    libraries = {name: version(name) for name in ("numpy", "gymnasium", "stable-baselines3", "torch")}
    return {"python": platform.python_version(), "dmac-gym": __version__, **libraries}


def write_weights(weights: Saved, path: PathLike) -> None:
    header, arrays = weights.contents()
    text = json_line(header | {"record": weights.record})
    with atomic_file(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_weights(path: Path) -> Saved:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays["header"].tobytes())
            found = header["format"]
        except Exception as error:  # zipfile, zlib and NumPy each have errors of their own for bad bytes
            raise _damaged(path, error) from None
    check_format(path, found, FORMAT)
    try:
        for name, array in arrays.items():
            require_finite(name, array)
        kind: type[Saved] = located(VIEWS[one_of("view", header["view"], VIEWS)])
        return kind.from_contents(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> ValueError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
    return ValueError(f"{path} is truncated, damaged or not a policy file ({cause}); copy or train it again")
