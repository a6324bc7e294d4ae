"""Reads and writes a user's own Stable-Baselines3 `.zip`. It holds pickles, so reading runs its code."""

import base64
import io
import json
import pickle
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe, import_extra, notify
from dmac_gym.game.protocol import Policy
from dmac_gym.game.spaces import task_stamp
from dmac_gym.policies.sb3_spaces import is_raw, last_observations

STATISTICS = "vecnormalize.pkl"

# The file does not name its algorithm, so it is told by the policy's module or by a setting of its own.
BY_MODULE = {
    "sb3_contrib.common.recurrent": "sb3_contrib.RecurrentPPO",
    **{f"sb3_contrib.{name.lower()}": f"sb3_contrib.{name}" for name in ("TQC", "CrossQ", "ARS")},
    **{f"sbx.{name.lower()}": f"sbx.{name}" for name in ("PPO", "SAC", "TD3", "TQC", "CrossQ")},
}
PACKAGES = {"sb3_contrib": "sb3-contrib", "sbx": "sbx-rl"}
BY_SETTING = {
    "cg_max_steps": "sb3_contrib.TRPO",
    "clip_range": "stable_baselines3.PPO",
    "target_entropy": "stable_baselines3.SAC",
    "policy_delay": "stable_baselines3.TD3",
    "n_steps": "stable_baselines3.A2C",
}


def read_sb3_model(path: Path, statistics: Path | None = None) -> tuple[Policy, list[Path]]:
    """The model, with the `VecNormalize` statistics that are named or lie beside it; and their files."""
    import_extra("stable_baselines3", "train")
    import torch

    # Loading would seed the global generators, and a new network draws its first weights from torch's.
    with torch.random.fork_rng(devices=[]):
        algorithm = _algorithm(path)
        with _unpickling(path, f"as {algorithm.__name__}"):
            # Only the policy is wanted, so an off-policy model's replay buffer need not be made.
            model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1, "seed": None})
    seen, original = last_observations(model)
    may_need = original is not None and not is_raw(seen, original, task_stamp(model), None)
    if found := statistics or (statistics_beside(path) if may_need else None):
        model.env = _read_statistics(found, model)
        if not statistics:  # they were found by their name alone, so they may be another run's
            doubt = (
                ", which could not be matched to it; if they are another run's, the score is wrong: name the "
                f"right ones as {path.name}+statistics.pkl"
            )
            doubt = "" if _belongs(model, seen, original) else doubt
            notify(f"{path.name} gets the statistics in {found}{doubt}")
    return cast(Policy, model), [path, *filter(None, [found])]


def _belongs(model: Any, seen: Floats, original: Floats) -> bool:
    """Whether its last observations were normalised with the statistics that the model now holds."""
    normaliser, last = model.env, model.env.get_original_obs()
    if not normaliser.norm_obs or np.shape(last) != seen.shape:
        return False
    if np.array_equal(normaliser.normalize_obs(last), seen):
        return True
    # A checkpoint's statistics are one step ahead, so undo that step and then the normalisation. The right
    # statistics give an observation that an environment could have made, and another run's hardly would.
    running, added = normaliser.obs_rms, len(last)
    count = running.count - added
    mean = (running.count * running.mean - added * last.mean(axis=0)) / count
    moved = added * (last.var(axis=0) + (last.mean(axis=0) - mean) ** 2 * count / running.count)
    raw = mean + seen * np.sqrt(np.abs(running.count * running.var - moved) / count + normaliser.epsilon)
    return np.allclose(raw, original, atol=1e-5) or bool(is_raw(raw, None, task_stamp(model), None))


def model_files(model: Any, path: Path) -> dict[Path, bytes]:
    """What to write where, for `read_sb3_model(path)` to find the model and any statistics."""
    model.save(content := io.BytesIO())
    normaliser = model.get_vec_normalize_env()
    statistics = {path.with_suffix("") / STATISTICS: pickle.dumps(normaliser)} if normaliser else {}
    return statistics | {path: content.getvalue()}


def statistics_beside(path: Path) -> Path | None:
    """Where RL Zoo and Stable-Baselines3's `CheckpointCallback` keep a model's statistics."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    places = [path.with_name(f"{checkpoint}.pkl")] if checkpoint != path.stem else []
    places += [path.with_suffix("") / STATISTICS, path.with_name(STATISTICS)]
    # RL Zoo's best_model.zip and its checkpoints lie beside a folder that is named for the environment.
    places += [arguments.with_name(STATISTICS) for arguments in path.parent.glob("*/args.yml")]
    return next((place for place in places if place.is_file()), None)


def _settings(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}  # reading checks each one's CRC
            # Torch's files are archives too, so in a truncated model, zipfile finds one of those instead.
            if "data" not in files and all(each.header_offset for each in archive.infolist()):
                raise zipfile.BadZipFile("its list of files is missing")
    except Exception as error:  # zipfile and zlib each have errors of their own for bad bytes
        raise ValueError(f"{path} is truncated, damaged or not a .zip ({describe(error)})") from None
    with suppress(KeyError, TypeError, ValueError):
        if "__module__" in (settings := dict(json.loads(files["data"])))["policy_class"]:
            return settings
    raise ValueError(f"{path} is a sound .zip, but not one that a Stable-Baselines3 model's save wrote")


def _algorithm(path: Path) -> Any:
    settings = _settings(path)
    modules = [settings["policy_class"]["__module__"]]
    if not modules[0].startswith(tuple(BY_MODULE)):  # a subclass is told by the classes that it extends
        with _unpickling(path, "with its policy's class"):
            policy = pickle.loads(base64.b64decode(settings["policy_class"][":serialized:"]))
            modules = [each.__module__ for each in getattr(policy, "__mro__", ())]
    names = [name for module in modules for prefix, name in BY_MODULE.items() if module.startswith(prefix)]
    names += [name for setting, name in BY_SETTING.items() if setting in settings]
    if not names:
        raise ValueError(f"{path} is of an unknown algorithm; load it through module:attribute")
    package, _, name = names[0].partition(".")
    try:
        return getattr(import_module(package), name)
    except ImportError:
        raise ImportError(
            f"{path} is {package}'s {name}, which needs: pip install {PACKAGES[package]}"
        ) from None


def _read_statistics(path: Path, model: Any) -> Any:
    content, wanted = path.read_bytes(), model.observation_space.shape
    try:
        normaliser = pickle.loads(content)
        # Until it wraps something, it cannot be pickled again.
        spaces = {name: vars(normaliser)[name] for name in ("observation_space", "action_space")}
        normaliser.set_venv(SimpleNamespace(num_envs=1, render_mode=None, **spaces))
    except Exception as error:
        raise ValueError(f"{path} is damaged or not what VecNormalize.save writes ({error})") from None
    if (shape := normaliser.observation_space.shape) != wanted:
        raise ValueError(
            f"{path} is for observations of shape {shape}, but the model's are {wanted}; it is another "
            "model's, or there was a frame stack between them: give the live model"
        )
    return normaliser


@contextmanager
def _unpickling(path: Path, how: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{path} holds code that cannot be imported here: {error}") from None
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path} is a sound .zip, but cannot be loaded {how} ({' '.join(describe(error).split())}); "
            "load it with its own algorithm, and give the model itself or its module:attribute"
        ) from error
