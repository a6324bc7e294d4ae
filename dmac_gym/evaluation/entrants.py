"""Names the controllers and disturbances of a comparison, checks them, and readies them to travel."""

import hashlib
import numbers
import os
import pickle
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector.utils import CloudpickleWrapper

from dmac_gym._support.checks import describe
from dmac_gym._version import __version__
from dmac_gym.classic.policy import Saved
from dmac_gym.controllers import BASELINES
from dmac_gym.evaluation.module_code import running_code
from dmac_gym.evaluation.trials import HINDSIGHT, Entrant
from dmac_gym.game.context import Context
from dmac_gym.game.disturbances import DISTURBANCES
from dmac_gym.game.game import Game
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.policies.sb3 import as_trained, is_sb3_model
from dmac_gym.policies.sources import (
    Packed,
    Shielded,
    absolute_source,
    label,
    policy_files,
    resolve,
    resolve_disturbance,
    spelt_out,
)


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


def entrants(given: Any, side: Side, network: Network | None = None) -> list[Entrant]:
    """Disturbances need the `network`, since a table's columns are matched to its nodes."""
    what = "controller" if side == "controller" else "disturbance"
    if side == "adversary" and _is_table(given):
        given = [given]
    return [_entrant(name, source, side, network) for name, source in named(given, what).items()]


def _is_table(given: Any) -> bool:
    """Tells one disturbance, as nested lists of numbers, from a list of disturbances."""
    for _ in range(2):
        if not isinstance(given, list | tuple) or not given:
            return False
        given = given[0]
    return isinstance(given, numbers.Real)


def _entrant(name: str, source: Any, side: Side, network: Network | None = None) -> Entrant:
    if isinstance(safe := spelt_out(source), Shielded) and side == "controller":
        bare = _entrant(name, safe.bare, side)
        kind = "pooled" if safe.pooled else "shielded"
        identity = bare.identity and f"{__version__} {bare.identity}, {kind} at {safe.gamma}"
        return Entrant(name, replace(safe, bare=bare.source), identity)
    if network is not None and hasattr(source, "iloc"):
        source = resolve_disturbance(source, network)
    if isinstance(source, np.ndarray):
        return Entrant(name, source, _digest(f"{source.shape}{source.dtype}".encode() + source.tobytes()))
    if not isinstance(source, str | os.PathLike):
        return Entrant(name, source)
    built_in = (*BASELINES, HINDSIGHT) if side == "controller" else DISTURBANCES
    if isinstance(source, str) and source in built_in:
        return Entrant(name, source, source)
    module = os.fspath(source).partition(":")[0]
    imported_before = module in sys.modules
    resolved = resolve(source, side) if network is None else resolve_disturbance(source, network)
    if isinstance(resolved, np.ndarray):
        return _entrant(name, resolved, side)
    files = policy_files(source, side)
    content = b"".join(file.read_bytes() for file in files)
    if isinstance(resolved, Saved) and files:  # they travel to workers as arrays
        return Entrant(name, resolved, _digest(content))
    # A later release may seat a user's model or code better, so their figures are this version's alone.
    if files:  # a Stable-Baselines3 model is read again from its path
        return Entrant(name, absolute_source(source, side), f"{__version__} {_digest(content)}")
    code = running_code(module, just_imported=not imported_before)
    return Entrant(name, source, f"{__version__} {source} {_digest(repr(code).encode())}" if code else None)


def packed(entrant: Entrant, side: Side, network: Network, rules: Rules) -> Entrant:
    """For another process. A live object is pickled here, since an executor that fails at it can hang."""
    if isinstance(source := entrant.source, Shielded):
        bare = packed(replace(entrant, source=source.bare), side, network, rules)
        return replace(entrant, source=replace(source, bare=bare.source))
    if isinstance(source, str | Saved | np.ndarray):
        return entrant
    if is_sb3_model(source):
        source = as_trained(source, Context(Game(network, 1, rules), side), alone=True)
    try:
        return replace(entrant, source=Packed(pickle.dumps(CloudpickleWrapper(source))))
    except Exception as error:  # pickling can raise anything
        raise ValueError(f"{entrant.name} cannot be sent to another process: {describe(error)}") from error


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
