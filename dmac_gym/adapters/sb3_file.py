"""Loads a user's own Stable-Baselines3 `.zip`. Such a file holds pickles, so this runs its code."""

import json
import pickle
import re
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from dmac_gym._checks import import_extra
from dmac_gym.adapters.sb3_spaces import saw_raw_observations
from dmac_gym.policies.protocol import Policy

STATISTICS = "vecnormalize.pkl"

# The file does not name its algorithm. Its policy's module, or a setting that the others lack, tells.
BY_MODULE = {
    "sb3_contrib.common.recurrent": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.tqc": "sb3_contrib.TQC",
    "sb3_contrib.crossq": "sb3_contrib.CrossQ",
    "sb3_contrib.ars": "sb3_contrib.ARS",
}
BY_SETTING = {
    "cg_max_steps": "sb3_contrib.TRPO",
    "clip_range": "stable_baselines3.PPO",
    "target_entropy": "stable_baselines3.SAC",
    "policy_delay": "stable_baselines3.TD3",
    "n_steps": "stable_baselines3.A2C",
}


def read_sb3_model(path: Path, statistics: Path | None = None) -> Policy:
    """The model, holding the `VecNormalize` statistics that are named or that lie beside it."""
    import_extra("stable_baselines3", "train")
    import torch

    algorithm = _algorithm(path)
    try:
        # Loading would seed the global generators, and a new network draws its first weights from torch's.
        with torch.random.fork_rng(devices=[]):
            # Only the policy is wanted, so an off-policy model's replay buffer need not be made.
            model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1, "seed": None})
    except Exception as error:  # unpickling can raise anything
        raise _damaged(path, error) from None
    if statistics is None and not saw_raw_observations(model):
        statistics = statistics_beside(path)
    if statistics is not None:
        model._vec_normalize_env = _read_statistics(statistics, model)
    policy: Policy = model
    return policy


def statistics_beside(path: Path) -> Path | None:
    """Where RL Zoo and Stable-Baselines3's `CheckpointCallback` keep a model's statistics."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    places = [path.with_name(f"{checkpoint}.pkl")] if checkpoint != path.stem else []
    places += [path.with_suffix("") / STATISTICS, path.with_name(STATISTICS)]
    # RL Zoo's best_model.zip and its checkpoints lie beside a folder that is named for the environment.
    places += [arguments.with_name(STATISTICS) for arguments in path.parent.glob("*/args.yml")]
    return next((place for place in places if place.is_file()), None)


def _algorithm(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        module = settings["policy_class"]["__module__"]
    except Exception as error:  # zipfile, zlib and json each have errors of their own for bad bytes
        raise _damaged(path, error) from None
    names = [name for prefix, name in BY_MODULE.items() if module.startswith(prefix)]
    names += [name for setting, name in BY_SETTING.items() if setting in settings]
    if not names:
        raise ValueError(
            f"{path} is of an algorithm that is not known here; load it through module:attribute"
        )
    package, _, name = names[0].partition(".")
    try:
        return getattr(import_module(package), name)
    except ImportError:
        raise ImportError(f"{path} is a {name} model, which needs: pip install sb3-contrib") from None


def _read_statistics(path: Path, model: Any) -> Any:
    content = path.read_bytes()
    try:
        normaliser = pickle.loads(content)
        shape, _ = normaliser.observation_space.shape, normaliser.norm_obs
    except Exception as error:
        raise ValueError(f"{path} is damaged or not what VecNormalize.save writes ({error})") from None
    if shape != model.observation_space.shape:
        raise ValueError(
            f"{path} is for observations of shape {shape}, but the model's are "
            f"{model.observation_space.shape}; it is another model's, or there was a frame stack between "
            "them: give the live model"
        )
    return normaliser


def _damaged(path: Path, error: Exception) -> ValueError:
    cause = " ".join(str(error).split())
    return ValueError(f"{path} is truncated, damaged or not a Stable-Baselines3 model ({cause})")
