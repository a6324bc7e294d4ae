"""The baseline controllers, and their names."""

from importlib import import_module
from typing import Any

from dmac_gym.controllers.base import BoundPolicy
from dmac_gym.controllers.baselines import Cautious, Damped, HInfinity, MinimaxAdaptive, RobustHInfinity, Zero
from dmac_gym.controllers.lqr import LQR, RobustLQR
from dmac_gym.controllers.mpc import MPC, OracleMPC
from dmac_gym.game.protocol import Policy

__all__ = [
    "LQR",
    "MPC",
    "Cautious",
    "Damped",
    "HInfinity",
    "MinimaxAdaptive",
    "OracleMPC",
    "Policy",
    "RobustHInfinity",
    "RobustLQR",
    "Zero",
    "load_policy",
]

BASELINES: dict[str, type[BoundPolicy]] = {
    "zero": Zero,
    "hinf": HInfinity,
    "minimax": MinimaxAdaptive,
    "robust": RobustHInfinity,
    "lqr": LQR,
    "robust-lqr": RobustLQR,
    "damped": Damped,
    "cautious": Cautious,
    "mpc": MPC,
    "mpc-oracle": OracleMPC,
}


def __getattr__(name: str) -> Any:
    if name == "load_policy":  # a second public name for it
        return import_module("dmac_gym").load_policy
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
