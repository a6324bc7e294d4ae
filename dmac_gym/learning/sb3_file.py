"""Loads a user's own Stable-Baselines3 `.zip`. Such a file holds pickles, so this runs its code."""

import json
import zipfile
from pathlib import Path
from typing import Any

import stable_baselines3 as sb3

from dmac_gym.controllers import Policy

# The file does not name its algorithm, but each one saves a setting that the others lack.
SIGNS: dict[str, Any] = {
    "clip_range": sb3.PPO,
    "target_entropy": sb3.SAC,
    "policy_delay": sb3.TD3,
    "n_steps": sb3.A2C,
}


def read_sb3_model(path: Path) -> Policy:
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        algorithm = next((SIGNS[sign] for sign in SIGNS if sign in settings), None)
        if algorithm is None or settings["policy_class"]["__module__"].startswith("sb3_contrib"):
            raise ValueError("it is not of PPO, A2C, SAC, TD3 or DDPG; load others through module:attribute")
        # Only the policy is wanted, so an off-policy model's replay buffer need not be made.
        model: Policy = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except Exception as error:  # unpickling can raise anything
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} is truncated, damaged or not a Stable-Baselines3 model ({cause})") from None
    return model
