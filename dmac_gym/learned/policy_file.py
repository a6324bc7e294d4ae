"""The policy file: a NumPy `.npz` of plain arrays, one of which is UTF-8 JSON. Reading it runs no code."""

import json
import zipfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dmac_gym._checks import finite_number, one_of, require_finite
from dmac_gym._storage import PathLike, atomic_file, check_format, json_line
from dmac_gym.learned.mlp import ACTIVATIONS, Mlp
from dmac_gym.learned.policy import Weights
from dmac_gym.learned.views import VIEWS

FORMAT = 1
SHIPPED_FOLDER = Path(__file__).with_name("shipped")
MAX_BYTES = 2**30  # unpacked


def write_weights(weights: Weights, path: PathLike) -> None:
    header = {
        "format": FORMAT,
        "side": weights.side,
        "view": weights.view,
        "observation": weights.observation,
        "power": weights.power,
        "size": weights.size,
        "activations": weights.mlp.activations,
        "record": weights.record,
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json_line(header).encode(), np.uint8)}
    for layer, (weight, bias) in enumerate(zip(weights.mlp.weights, weights.mlp.biases, strict=True)):
        arrays |= {f"weight{layer}": weight, f"bias{layer}": bias}
    if weights.normalisation is not None:
        arrays["normalisation"] = weights.normalisation
    with atomic_file(path) as file:
        np.savez(file, **arrays)


def read_weights(path: Path) -> Weights:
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
        return _assemble(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Weights:
    activations = [one_of("activation", name, ACTIVATIONS) for name in header["activations"]]
    layers = range(len(activations))
    weights = [arrays[f"weight{layer}"].astype(np.float32) for layer in layers]
    biases = [arrays[f"bias{layer}"].astype(np.float32) for layer in layers]
    normalisation = arrays.get("normalisation")
    for name, array in arrays.items():
        require_finite(name, array)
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
