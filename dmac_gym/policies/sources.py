"""The one resolver: from a name, a path or a `module:attribute` to what it stands for, for either side."""

import importlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.checks import describe
from dmac_gym._support.storage import PathLike
from dmac_gym.classic.policy import Saved
from dmac_gym.controllers import BASELINES
from dmac_gym.game.disturbances import DISTURBANCES
from dmac_gym.game.disturbances.custom import DisturbanceFunction, is_recording, read_recording
from dmac_gym.game.protocol import SIDES, Policy, Side
from dmac_gym.networks.network import Network
from dmac_gym.networks.readers.tables import TableReader
from dmac_gym.policies.policy_file import read_weights
from dmac_gym.policies.sb3_file import read_sb3_model, statistics_beside
from dmac_gym.shields.shield import check_gamma

Factory: TypeAlias = Callable[[Any], Policy]


@dataclass(frozen=True)
class Shielded:
    """What `shielded` returns."""

    bare: Any
    gamma: float | None
    pooled: bool = False

    def __getattr__(self, name: str) -> Any:
        remedy = "; load_policy(shielded(policy), env) gives a policy that has" if name == "predict" else ""
        raise AttributeError(f"the source of a shielded policy has no {name!r}{remedy}")


class Packed(bytes):
    """A user's live object on its way to a worker, as the pickle of a `CloudpickleWrapper`."""


PolicySource: TypeAlias = PathLike | Policy | Factory | Shielded | Callable[[Any], ArrayLike]
DisturbanceSource: TypeAlias = PolicySource | DisturbanceFunction | ArrayLike

SHIPPED: dict[str, Side] = {
    "learned-noise": "controller",
    "learned": "controller",
    "learned-graph": "controller",
    "learned-adversary": "adversary",
}
SHIELDED = ("learned-shielded",)  # the one that is listed; any built-in controller takes either suffix
SUFFIXES = {False: "-shielded", True: "-pooled"}  # by `pooled`
NOT_POLICIES = {
    ".py": "name what is in it as module:attribute, such as mine:MyPolicy for mine.py",
    ".json": "to replay an attack, pass its w as the environment's disturbance and its a to reset",
    ".csv": "a table goes where a disturbance does",
    ".xlsx": "save a recorded disturbance as .csv",
}


class UnknownPolicy(FileNotFoundError, ValueError):
    """Text that is neither a known name nor a file."""


def shielded(policy: PolicySource, *, gamma: float | None = None, pooled: bool = False) -> Shielded:
    """Any controller, filtered so that its worst case is provably that of `robust`. See docs/shield.md.

    The result is a source, as a name is: give it to `compare`, `attack`, an environment or `load_policy`.

    Args:
        policy: whatever `load_policy` takes.
        gamma: the ℓ2 gain to promise, on the flawless plant and from rest. By default it is the certified
            bound of `robust`, and a lower one is refused. A higher one leaves the policy more freedom.
        pooled: keep one budget for the whole network, not one per node. That costs a good policy less, and
            on most networks the promise then holds under drift, but each flow depends on every level.

    >>> import dmac_gym
    >>> bare, safe = dmac_gym.compare("tree:7", ["zero", shielded("zero")], "worst", episodes=4).rows
    >>> safe.controller, safe.gain < dmac_gym.analysis.lower_bound("tree:7") < bare.gain
    ('zero-shielded', True)
    """
    return Shielded(policy, None if gamma is None else check_gamma(gamma), bool(pooled))


def spelt_out(source: Any) -> Any:
    """`source`, or the `Shielded` that it names."""
    for pooled, suffix in SUFFIXES.items():
        if isinstance(source, str) and source.endswith(suffix):
            bare = source.removesuffix(suffix)
            if bare in BASELINES or SHIPPED.get(bare) == "controller":
                return Shielded(bare, None, pooled)
    return source


def unshielded(source: Any) -> Any:
    return unshielded(source.bare) if isinstance(source, Shielded) else source


def resolve(source: PolicySource, side: Side) -> Any:
    """Read the file or import the code that `source` names, if it names any."""
    if isinstance(source := spelt_out(source), Shielded):
        if side != "controller":
            raise ValueError(f"{label(source)} is a controller, and cannot play the adversary's side")
        return replace(source, bare=resolve(source.bare, side))
    if not isinstance(source, str | os.PathLike):
        return pickle.loads(source).fn if isinstance(source, Packed) else source
    if isinstance(source, str) and source in BASELINES:
        return BASELINES[source]
    path, statistics = _policy_paths(source, side)
    if path.is_file() and path.suffix.lower() == ".zip":
        return read_sb3_model(path, statistics)
    if path.is_file() and path.suffix.lower() in NOT_POLICIES:
        raise ValueError(f"{path} is not a policy file; {NOT_POLICIES[path.suffix.lower()]}")
    if path.is_file():
        return read_weights(path)
    if seeds := sorted(path.parent.glob(f"seed-*/{path.name}")):
        raise ValueError(f"{source} holds a run for each seed; give one, such as {seeds[0].parent}")
    if isinstance(source, str) and is_import(source):
        return _import(source)
    names = [*(BASELINES if side == "controller" else DISTURBANCES)]
    names += [name for name, its_side in SHIPPED.items() if its_side == side]
    names += SHIELDED if side == "controller" else []
    raise UnknownPolicy(
        f"unknown {'controller' if side == 'controller' else 'disturbance'} {os.fspath(source)!r}, and "
        f"there is no file {path}; use one of: {', '.join(names)}; or a policy file, or module:attribute"
    )


def resolve_disturbance(source: DisturbanceSource, network: Network) -> Any:
    """Like `resolve`, but a built-in disturbance stays a name, and a recording gives its array."""
    if isinstance(source, str) and source in DISTURBANCES:
        return source
    if isinstance(source, str | os.PathLike) and is_recording(source):
        return read_recording(source, network)
    if hasattr(source, "iloc"):
        return TableReader(source, "the disturbance").as_recording(network.labels)
    return resolve(source, "adversary")  # type: ignore[arg-type]


def policy_files(source: PathLike, side: Side) -> list[Path]:
    """The file that `source` names, if there is one; then that of a `.zip`'s statistics, if there is one."""
    path, statistics = _policy_paths(source, side)
    if path.suffix.lower() == ".zip":
        statistics = statistics or statistics_beside(path)
    return [file for file in (path, statistics) if file and path.is_file()]


def absolute_source(source: PathLike, side: Side) -> str:
    """The same files as `source` names, from any folder."""
    return "+".join(str(path.resolve()) for path in _policy_paths(source, side) if path)


def _policy_paths(source: PathLike, side: Side) -> tuple[Path, Path | None]:
    if pair := re.fullmatch(r"(.+\.zip)\+(.+)", os.fspath(source), re.IGNORECASE):
        model, statistics = (Path(part).expanduser() for part in pair.groups())
        if model.is_file() and not statistics.is_file():
            raise FileNotFoundError(
                f"there is no file {statistics}; after the + give what VecNormalize.save wrote"
            )
        return model, statistics
    if isinstance(source, str) and source in SHIPPED:
        return shipped_file(source), None
    if not (path := Path(source).expanduser()).is_dir():
        return path, None
    # A run's folder holds one side or both.
    files = [path / f"{name}.npz" for name in (side, *SIDES)]
    return next(filter(Path.is_file, files), files[0]), None


def shipped_file(name: str) -> Path:
    return next(Path(__file__).parents[1].glob(f"*/shipped/{name}.npz"))


def is_import(text: str) -> bool:
    return re.fullmatch(r"[^\W\d][\w.]*:[^\W\d][\w.]*", text) is not None


def label(source: object) -> str:
    """What to call a policy or a disturbance in tables and errors."""
    if isinstance(source, str | os.PathLike):
        return str(os.fspath(source))
    if isinstance(source, Shielded):
        return label(source.bare) + SUFFIXES[source.pooled]
    kind = source if isinstance(source, type) else type(source)
    names = {baseline: name for name, baseline in BASELINES.items()}
    if kind in names:
        return names[kind]
    if isinstance(source, Saved):
        return f"saved {source.side}"
    is_array = isinstance(source, np.ndarray | list | tuple)
    return "array" if is_array else str(getattr(source, "__name__", kind.__name__))


def _import(text: str) -> Policy | Factory:
    module, _, attribute = text.partition(":")
    # An installed command, unlike `python`, does not look in the current folder.
    if "" not in sys.path:
        sys.path.append("")
    try:
        found: Any = importlib.import_module(module)
        for name in attribute.split("."):
            found = getattr(found, name)
    except Exception as error:
        raise ValueError(
            f"cannot load {text!r}: {describe(error)}; name the module without .py, and make "
            "sure that it imports from this folder and on any cluster's workers"
        ) from error
    return cast(Policy | Factory, found)
