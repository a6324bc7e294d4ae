"""What a name, a path or a `module:attribute` stands for."""

import importlib
import os
import re
import sys
from pathlib import Path
from typing import Any

from dmac_gym._support.checks import USER_ERRORS, describe
from dmac_gym._support.storage import PathLike
from dmac_gym.controllers import BASELINES
from dmac_gym.game.disturbances import DISTURBANCES
from dmac_gym.game.protocol import SIDES, Side
from dmac_gym.networks.text import refuse_packed
from dmac_gym.policies.policy_file import read_weights
from dmac_gym.policies.sb3_file import read_sb3_model

HINDSIGHT = "hindsight"  # in a comparison, it stands for each episode's optimum
SHIPPED: dict[str, Side] = {
    "learned-noise": "controller",
    "learned": "controller",
    "learned-graph": "controller",
    "learned-robust": "controller",
    "learned-adversary": "adversary",
}
SHIPPED_CONTROLLERS = [name for name, side in SHIPPED.items() if side == "controller"]
SHIELDED = ("learned-shielded",)  # only this one is listed, but any built-in controller takes a suffix
NOT_POLICIES = {
    ".py": "name what is in it as module:attribute, such as mine:MyPolicy for mine.py",
    ".json": "a scenario goes where a disturbance does",
    ".csv": "a table goes where a disturbance does",
    ".xlsx": "save a recorded disturbance as .csv",
}


class UnknownPolicy(FileNotFoundError, ValueError):
    """Text that is neither a known name nor a file."""


def read_named(text: PathLike, side: Side) -> tuple[Any, list[Path]]:
    """What `text` names, and the files that it was read from, which are none for a `module:attribute`."""
    path, statistics = _paths(text, side)
    if path.is_file():
        refuse_packed(path)
        if (suffix := path.suffix.lower()) in NOT_POLICIES:
            raise ValueError(f"{path} is not a policy file; {NOT_POLICIES[suffix]}")
        return read_sb3_model(path, statistics) if suffix == ".zip" else (read_weights(path), [path])
    if seeds := sorted(path.parent.glob(f"seed-*/{path.name}")):
        raise ValueError(f"{text} holds a run for each seed; give one, such as {seeds[0].parent}")
    if is_import(text):
        return import_attribute(str(text)), []
    names = [*BASELINES, *SHIPPED_CONTROLLERS, *SHIELDED]
    if side == "adversary":
        names = [*DISTURBANCES, *(name for name in SHIPPED if name not in names)]
    raise UnknownPolicy(
        f"unknown {'controller' if side == 'controller' else 'disturbance'} {os.fspath(text)!r}, and "
        f"there is no file {path}; use one of: {', '.join(names)}; or a policy file, or module:attribute"
    )


def shipped_file(name: str) -> Path:
    return next(Path(__file__).parents[1].glob(f"*/shipped/{name}.npz"))


def is_import(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(r"[^\W\d][\w.]*:[^\W\d][\w.]*", text) is not None


def import_attribute(text: str) -> Any:
    module, _, attribute = text.partition(":")
    # An installed command, unlike `python`, does not look in the current folder.
    if "" not in sys.path:
        sys.path.append("")
    remedy = (
        "name the module without .py, and make sure that it imports from this folder and on any cluster's "
        "workers"
    )
    try:
        found: Any = importlib.import_module(module)
        remedy = "check the name after the colon"
        for name in attribute.split("."):
            found = getattr(found, name)
    except USER_ERRORS as error:
        raise ValueError(f"cannot load {text!r}: {describe(error)}; {remedy}") from error
    return found


def _paths(text: PathLike, side: Side) -> tuple[Path, Path | None]:
    """The policy's file, and that of the statistics in `model.zip+statistics.pkl`."""
    if pair := re.fullmatch(r"(.+\.zip)\+(.+)", os.fspath(text), re.IGNORECASE):
        model, statistics = (Path(part).expanduser() for part in pair.groups())
        if model.is_file() and not statistics.is_file():
            raise FileNotFoundError(
                f"there is no file {statistics}; after the + give what VecNormalize.save wrote"
            )
        return model, statistics
    if isinstance(text, str) and text in SHIPPED:
        return shipped_file(text), None
    if not (path := Path(text).expanduser()).is_dir():
        return path, None
    # A run's folder holds one side or both.
    files = [path / f"{name}.npz" for name in (side, *SIDES)]
    return next(filter(Path.is_file, files), files[0]), None
