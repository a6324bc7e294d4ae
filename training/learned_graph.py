"""Makes the shipped `learned-graph`: `dmac-gym train game --view graph`, for longer than usual.

It takes 10 to 21 minutes on one core, and some seeds end with a worse gain than seed 0 does.
To ship it, attack it first, and copy it to dmac_gym/controllers/shipped.
"""

from pathlib import Path

import typer
from ship import train_and_ship

from dmac_gym.learning import TrainingOptions


def main(seed: int = 0, steps: int = 30_000_000, out: Path = Path("runs/learned-graph.npz")) -> None:
    train_and_ship(TrainingOptions("game", view="graph", steps=steps, seed=seed), out, steps * 5 // 3)


if __name__ == "__main__":
    typer.run(main)
