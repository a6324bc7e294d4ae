"""Makes the shipped `learned-robust`: `dmac-gym train game --view graph --objective score`, for longer.

It takes 70 minutes on one core. To ship it, attack it first, and copy it to dmac_gym/controllers/shipped.
"""

from pathlib import Path

import typer
from ship import train_and_ship

from dmac_gym.learning import TrainingOptions

STEPS = 100_000_000


def options(seed: int, steps: int = STEPS) -> TrainingOptions:
    return TrainingOptions("game", view="graph", objective="score", steps=steps, seed=seed)


def main(seed: int = 0, steps: int = STEPS, out: Path = Path("runs/learned-robust.npz")) -> None:
    train_and_ship(options(seed, steps), out)


if __name__ == "__main__":
    typer.run(main)
