"""The policy file: a NumPy `.npz` of plain arrays, one of which is UTF-8 JSON. Reading it runs no code."""

import json
import zipfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dmac_gym._support.checks import finite_number, one_of, require_finite
from dmac_gym._support.storage import PathLike, atomic_file, check_format, json_line
from dmac_gym.classic.mlp import ACTIVATIONS, Mlp
from dmac_gym.classic.policy import Weights
from dmac_gym.classic.views import VIEWS
from dmac_gym.controllers.graph_network import GraphWeights, shapes

FORMAT = 2  # it adds the graph view. The others are still written as 1, which every release reads.
MAX_BYTES = 2**30  # unpacked


def write_weights(weights: Weights | GraphWeights, path: PathLike) -> None:
    if isinstance(weights, GraphWeights):
        header: dict[str, Any] = {"format": FORMAT, "side": weights.side, "view": "graph"}
        arrays: dict[str, Any] = dict(weights.arrays)
    else:
        header = {name: getattr(weights, name) for name in ("side", "view", "observation", "power", "size")}
        header, arrays = {"format": 1, **header, "activations": weights.mlp.activations}, {}
        for layer, (weight, bias) in enumerate(zip(weights.mlp.weights, weights.mlp.biases, strict=True)):
            arrays |= {f"weight{layer}": weight, f"bias{layer}": bias}
        if weights.normalisation is not None:
            arrays["normalisation"] = weights.normalisation
    text = json_line(header | {"record": weights.record})
    with atomic_file(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_weights(path: Path) -> Weights | GraphWeights:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays["header"].tobytes())
            version = header["format"]
        except Exception as error:  # zipfile, zlib and NumPy each have errors of their own for bad bytes
            raise _damaged(path, error) from None
    check_format(path, version, FORMAT)
    try:
        for name, array in arrays.items():
            require_finite(name, array)
        return (_assemble_graph if header["view"] == "graph" else _assemble)(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _assemble_graph(header: dict[str, Any], arrays: dict[str, Any]) -> GraphWeights:
    wanted = shapes(arrays["hidden_bias"].size // 2)
    if any(arrays[name].shape != shape for name, shape in wanted.items()):
        raise ValueError("its layers do not fit each other")
    return GraphWeights({name: arrays[name].astype(np.float32) for name in wanted}, header["record"])


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Weights:
    activations = [one_of("activation", name, ACTIVATIONS) for name in header["activations"]]
    layers = range(len(activations))
    weights = [arrays[f"weight{layer}"].astype(np.float32) for layer in layers]
    biases = [arrays[f"bias{layer}"].astype(np.float32) for layer in layers]
    normalisation = arrays.get("normalisation")
    if not (
        weights
        and all(w.ndim == 2 and b.shape == w.shape[1:] for w, b in zip(weights, biases, strict=True))
        and all(before.shape[1] == len(after) for before, after in pairwise(weights))
        and (normalisation is None or normalisation.shape == (2, len(weights[0])))
    ):
        raise ValueError("its layers do not fit each other")
    one_of("side", header["side"], ("controller", "adversary"))
    if header["view"] == "shared":
        one_of("observation", header["observation"], ("local",))
    return Weights(
        side=header["side"],
        view=one_of("view", header["view"], VIEWS),
        mlp=Mlp(weights, biases, activations),
        observation=one_of("observation", header["observation"], ("local", "levels")),
        power=finite_number("power", header["power"]),
        size=header["size"] and tuple(header["size"]),
        normalisation=normalisation,
        record=header["record"],
    )


def _damaged(path: Path, error: Exception) -> ValueError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
    return ValueError(f"{path} is truncated, damaged or not a policy file ({cause}); copy or train it again")
