"""Makes the shipped `learned-adversary`: PPO, shared across nodes, against three baselines.

python training/learned_adversary.py    # seed 0, about a minute on one core
"""

from pathlib import Path

import typer
from ship import train_and_ship

from dmac_gym.controllers.load import SHIPPED_FOLDER
from dmac_gym.learning import TrainingOptions

OPPONENTS = ["minimax", "hinf", "robust"]


def main(seed: int = 0, out: Path = SHIPPED_FOLDER / "learned-adversary.npz") -> None:
    options = TrainingOptions(
        "adversary", "random-tree:128", controllers=OPPONENTS, steps=2_000_000, seed=seed
    )
    train_and_ship(options, out)


if __name__ == "__main__":
    typer.run(main)
