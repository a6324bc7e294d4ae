"""Training, on Stable-Baselines3 and torch. It needs the `train` extra; what it saves runs without it."""

from dmac_gym._support.checks import import_extra

import_extra("stable_baselines3", "train")

from dmac_gym.classic.export import save_policy  # noqa: E402
from dmac_gym.classic.vec_env import TrainingVecEnv  # noqa: E402
from dmac_gym.learning.edge_vec_env import EdgeVecEnv  # noqa: E402
from dmac_gym.learning.options import TrainingOptions  # noqa: E402
from dmac_gym.learning.runs import TrainingResult, train, train_seeds  # noqa: E402
from dmac_gym.learning.simulator import Simulator  # noqa: E402

__all__ = [
    "EdgeVecEnv",
    "Simulator",
    "TrainingOptions",
    "TrainingResult",
    "TrainingVecEnv",
    "save_policy",
    "train",
    "train_seeds",
]
