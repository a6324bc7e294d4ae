"""From a name, a path or a `module:attribute` to a policy."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from dmac_gym._storage import PathLike
from dmac_gym.controllers.base import BasePolicy, Policy, Side
from dmac_gym.controllers.baselines import HInfinity, MinimaxAdaptive, RobustHInfinity, Zero
from dmac_gym.controllers.learned import Weights
from dmac_gym.controllers.lqr import LQR
from dmac_gym.controllers.policy_file import read_weights

Factory: TypeAlias = Callable[[Any], Policy]
PolicySource: TypeAlias = PathLike | Policy | Factory

BASELINES: dict[str, type[BasePolicy]] = {
    "zero": Zero,
    "hinf": HInfinity,
    "minimax": MinimaxAdaptive,
    "robust": RobustHInfinity,
    "lqr": LQR,
}
SHIPPED: dict[str, Side] = {
    "learned-noise": "controller",
    "learned": "controller",
    "learned-adversary": "adversary",
}
SHIPPED_FOLDER = Path(__file__).with_name("shipped")
NOT_POLICIES = {
    ".py": "name what is in it as module:attribute, such as mine:MyPolicy for mine.py",
    ".json": "to replay an attack, pass its w as the environment's disturbance and its a to reset",
    ".csv": "save a recorded disturbance as .npy",
}


class UnknownPolicy(FileNotFoundError, ValueError):
    """Text that is neither a known name nor a file."""


def load_policy(source: PolicySource, env: Any) -> Policy:
    """A policy for `env`.

    `source` is a baseline's name, a shipped policy's name, a saved policy (`.npz`, or the folder of a
    training run), a Stable-Baselines3 `.zip`, or `module:attribute` naming a policy or a function
    `env -> policy`. The last two run the file's code, so use only those that you trust.
    """
    return build(resolve(source, _side(getattr(env, "unwrapped", env))), env)


def _side(env: Any) -> Side:
    if not hasattr(env, "side") and hasattr(env, "get_attr"):  # a vector of separate environments
        return cast(Side, env.get_attr("side")[0])
    return cast(Side, getattr(env, "side", "controller"))


def is_policy(candidate: object) -> bool:
    return hasattr(candidate, "predict") and not isinstance(candidate, type)


def build(resolved: Policy | Factory, env: Any) -> Policy:
    policy: Any = resolved(env) if callable(resolved) and not is_policy(resolved) else resolved
    if not is_policy(policy):
        raise ValueError(
            f"{policy!r:.80} is not a policy; give a name, a path, or an object with a predict method"
        )
    return cast(Policy, policy)


def resolve(source: PolicySource, side: Side, other_names: tuple[str, ...] = ()) -> Policy | Factory:
    """Read whatever `source` names. `other_names` are the caller's own, for the list in an error."""
    if not isinstance(source, str | os.PathLike):
        return source
    if isinstance(source, str) and source in BASELINES:
        return BASELINES[source]
    path = policy_path(source, side)
    if path.is_file() and path.suffix.lower() == ".zip":
        from dmac_gym.learning.sb3_file import read_sb3_model

        return read_sb3_model(path)
    if path.is_file() and path.suffix.lower() in NOT_POLICIES:
        raise ValueError(f"{path} is not a policy file; {NOT_POLICIES[path.suffix.lower()]}")
    if path.is_file():
        return read_weights(path)
    if seeds := sorted(path.parent.glob(f"seed-*/{path.name}")):
        raise ValueError(f"{source} holds a run for each seed; give one, such as {seeds[0].parent}")
    if isinstance(source, str) and is_import(source):
        return _import(source)
    names = [*other_names, *(BASELINES if side == "controller" else ())]
    names += [name for name, its_side in SHIPPED.items() if its_side == side]
    raise UnknownPolicy(
        f"unknown {'controller' if side == 'controller' else 'disturbance'} {os.fspath(source)!r}, and "
        f"there is no file {path}; use one of: {', '.join(names)}; or a policy file, or module:attribute"
    )


def policy_path(source: PathLike, side: Side) -> Path:
    if isinstance(source, str) and source in SHIPPED:
        return SHIPPED_FOLDER / f"{source}.npz"
    path = Path(source).expanduser()
    if not path.is_dir():
        return path
    # A run's folder holds one side or both.
    wanted, saved = path / f"{side}.npz", [path / "controller.npz", path / "adversary.npz"]
    return next((file for file in (wanted, *saved) if file.is_file()), wanted)


def is_import(text: str) -> bool:
    return re.fullmatch(r"[^\W\d][\w.]*:[^\W\d][\w.]*", text) is not None


def label(source: object) -> str:
    """What to call a policy or a disturbance in tables and errors."""
    if isinstance(source, str | os.PathLike):
        return str(os.fspath(source))
    kind = source if isinstance(source, type) else type(source)
    names = {baseline: name for name, baseline in BASELINES.items()}
    if kind in names:
        return names[kind]
    if isinstance(source, Weights):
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
            f"cannot load {text!r}: {type(error).__name__}: {error}; name the module without .py, and make "
            "sure that it imports from this folder and on any cluster's workers"
        ) from error
    return cast(Policy | Factory, found)
