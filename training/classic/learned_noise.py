"""Makes the shipped `learned-noise`: PPO under noise alone, as `dmac-gym train controller` does it.

With seed 0 it takes about a minute on one core. To ship it, copy it to dmac_gym/classic/shipped.
"""

import sys
from pathlib import Path

import typer

from dmac_gym.learning import TrainingOptions

sys.path.append(str(Path(__file__).resolve().parents[1]))
from ship import train_and_ship


def main(seed: int = 0, steps: int = 4_000_000, out: Path = Path("runs/learned-noise.npz")) -> None:
    options = TrainingOptions("controller", disturbances=["noise"], steps=steps, seed=seed)
    train_and_ship(options, out)


if __name__ == "__main__":
    typer.run(main)
