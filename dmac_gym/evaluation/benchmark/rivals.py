"""The controllers that every table has, and their costs on the standard benchmark, which are shipped."""

import json
from pathlib import Path

from dmac_gym.evaluation.episodes import Figures
from dmac_gym.policies.names import SHIPPED_CONTROLLERS

TO_BEAT = ("damped", "mpc")
RIVALS = ("zero", "minimax", *TO_BEAT, "lqr", "mpc-oracle", *SHIPPED_CONTROLLERS)
FILE = Path(__file__).with_name("rivals.json")  # baselines/rivals.py writes it


def shipped_figures() -> dict[str | None, dict[str, Figures]]:
    """By a controller's identity, so that a policy whose file has changed is played anew; then by task."""
    figures: dict[str | None, dict[str, Figures]] = json.loads(FILE.read_bytes())["figures"]
    return figures
