"""Makes the shipped `learned-graph`: `dmac-gym train game --view graph`, for longer than usual.

With seed 0 it takes about 21 minutes on one core. To ship it, copy it to dmac_gym/learned/shipped.
"""

from pathlib import Path

import typer
from ship import train_and_ship

from dmac_gym.learning import TrainingOptions


def main(seed: int = 0, steps: int = 30_000_000, out: Path = Path("runs/learned-graph.npz")) -> None:
    train_and_ship(TrainingOptions("game", view="graph", steps=steps, seed=seed), out, steps * 5 // 3)


if __name__ == "__main__":
    typer.run(main)
