"""Makes the shipped `learned-adversary`: PPO, shared across nodes, against three baselines.

With seed 0 it takes about a minute on one core. To ship it, copy it to dmac_gym/classic/shipped.
"""

import sys
from pathlib import Path

import typer

from dmac_gym.learning import TrainingOptions

sys.path.append(str(Path(__file__).resolve().parents[1]))
from ship import train_and_ship

OPPONENTS = ["minimax", "hinf", "robust"]


def main(seed: int = 0, steps: int = 2_000_000, out: Path = Path("runs/learned-adversary.npz")) -> None:
    options = TrainingOptions("adversary", "random-tree:128", controllers=OPPONENTS, steps=steps, seed=seed)
    train_and_ship(options, out)


if __name__ == "__main__":
    typer.run(main)
