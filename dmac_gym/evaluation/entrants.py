"""Names the controllers and disturbances of a comparison, checks them, and readies them to travel."""

import hashlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dmac_gym.controllers.base import Side
from dmac_gym.controllers.learned import Weights
from dmac_gym.controllers.load import BASELINES, label, policy_path, resolve
from dmac_gym.disturbances import DISTURBANCES
from dmac_gym.envs.players import resolve_disturbance
from dmac_gym.evaluation.cells import Entrant


def named(given: Any, what: str) -> dict[str, Any]:
    """One source, a list of them, or a mapping from names to them, as such a mapping."""
    if isinstance(given, Mapping):
        sources = {str(name): source for name, source in given.items()}
    else:
        sources = {}
        for source in given if isinstance(given, list | tuple) else [given]:
            is_text = isinstance(source, str | os.PathLike)
            name = stem = label(source) if is_text or what != "network" else what
            count = 1
            while name in sources and not is_text:
                count += 1
                name = f"{stem} ({count})"
            sources[name] = source
    if not sources:
        raise ValueError(f"there is no {what} to compare; give at least one")
    return sources


def entrants(given: Any, side: Side) -> list[Entrant]:
    what = "controller" if side == "controller" else "disturbance"
    return [_entrant(name, source, side) for name, source in named(given, what).items()]


def _entrant(name: str, source: Any, side: Side) -> Entrant:
    if isinstance(source, np.ndarray):
        return Entrant(name, source, _digest(f"{source.shape}{source.dtype}".encode() + source.tobytes()))
    if not isinstance(source, str | os.PathLike):
        return Entrant(name, source)
    if isinstance(source, str) and source in (BASELINES if side == "controller" else DISTURBANCES):
        return Entrant(name, source, source)
    resolved = resolve(source, side) if side == "controller" else resolve_disturbance(source)
    path = policy_path(source, side)
    if path.is_file():
        # Weights travel to workers as arrays; a Stable-Baselines3 model is read again from its path.
        return Entrant(
            name, resolved if isinstance(resolved, Weights) else path.resolve(), _digest(path.read_bytes())
        )
    code = getattr(sys.modules.get(os.fspath(source).partition(":")[0]), "__file__", None)
    return Entrant(name, source, code and f"{source} {_digest(Path(code).read_bytes())}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
