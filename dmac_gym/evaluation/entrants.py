"""Names the controllers and disturbances of a comparison, checks them, and readies them to travel."""

import hashlib
import numbers
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from dmac_gym.controllers.base import Side
from dmac_gym.controllers.learned import Weights
from dmac_gym.controllers.load import BASELINES, label, policy_path, resolve
from dmac_gym.disturbances import DISTURBANCES
from dmac_gym.envs.players import resolve_disturbance
from dmac_gym.evaluation.cells import Entrant

_code_at_import: dict[str, dict[Path, str]] = {}  # by module, its files' digests


def named(given: Any, what: str) -> dict[str, Any]:
    """One source, a list of them, or a mapping from names to them, as such a mapping."""
    if isinstance(given, Mapping):
        sources = {str(name): source for name, source in given.items()}
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        sources, texts = {}, {label(source) for source in listed if isinstance(source, str | os.PathLike)}
        for source in listed:
            is_text = isinstance(source, str | os.PathLike)
            name = stem = label(source) if is_text or what != "network" else what
            count = 1
            while (name in sources or name in texts) and not is_text:
                count += 1
                name = f"{stem} ({count})"
            sources[name] = source
    if not sources:
        raise ValueError(f"there is no {what} to compare; give at least one")
    return sources


def entrants(given: Any, side: Side) -> list[Entrant]:
    what = "controller" if side == "controller" else "disturbance"
    if side == "adversary" and _is_table(given):
        given = [given]
    return [_entrant(name, source, side) for name, source in named(given, what).items()]


def _is_table(given: Any) -> bool:
    """Tells one disturbance, as nested lists of numbers, from a list of disturbances."""
    for _ in range(2):
        if not isinstance(given, list | tuple) or not given:
            return False
        given = given[0]
    return isinstance(given, numbers.Real)


def _entrant(name: str, source: Any, side: Side) -> Entrant:
    if isinstance(source, np.ndarray):
        return Entrant(name, source, _digest(f"{source.shape}{source.dtype}".encode() + source.tobytes()))
    if not isinstance(source, str | os.PathLike):
        return Entrant(name, source)
    if isinstance(source, str) and source in (BASELINES if side == "controller" else DISTURBANCES):
        return Entrant(name, source, source)
    module = os.fspath(source).partition(":")[0]
    imported_before = module in sys.modules
    resolved = resolve(source, side) if side == "controller" else resolve_disturbance(source)
    if isinstance(resolved, np.ndarray):
        return _entrant(name, resolved, side)
    path = policy_path(source, side)
    if path.is_file():
        # Weights travel to workers as arrays; a Stable-Baselines3 model is read again from its path.
        return Entrant(
            name, resolved if isinstance(resolved, Weights) else path.resolve(), _digest(path.read_bytes())
        )
    if not imported_before:
        _code_at_import[module] = _read_code(_files_beside(module))
    # A module that was imported earlier may be running other code than its files now hold.
    code = _code_at_import.get(module)
    current = code and code == _read_code(code)
    return Entrant(name, source, f"{source} {_digest(repr(code).encode())}" if current else None)


def _files_beside(module: str) -> list[Path]:
    """The loaded code of the module's own package, and of the user's other modules in its folder."""
    package, found = module.partition(".")[0], []
    files = {
        name: vars(loaded).get("__file__")
        for name, loaded in list(sys.modules.items())
        if isinstance(loaded, ModuleType)
    }
    if not (own := files.get(module)):
        return []
    root = Path(own).parents[module.count(".") + own.endswith("__init__.py")]
    for name, file in files.items():
        top = name.partition(".")[0]
        if file and (top == package or ("site-packages" not in file and Path(file).is_relative_to(root))):
            found.append(Path(file))
    return sorted(set(found))


def _read_code(files: Iterable[Path]) -> dict[Path, str]:
    return {file: _digest(file.read_bytes()) for file in files if file.is_file()}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
