"""The learning curves of the model-free recipes in training/, as CSV.

It takes about half an hour on one core, and resumes from its folder.
"""

import shutil
import sys
from pathlib import Path
from typing import Any

import typer
from common import CURVES, ROOT, Publish

from dmac_gym import benchmark, benchmark_adversary
from dmac_gym.evaluation.parallel import open_executor

sys.path.append(str(ROOT / "training"))

RECIPES: dict[str, Any] = {
    "edge_ppo": benchmark,
    "evolution": benchmark,
    "evolution_adversary": benchmark_adversary,
}


def main(
    seeds: int = 3, jobs: int = 1, out: Path = ROOT / "runs" / "curves", publish: Publish = False
) -> None:
    with open_executor(jobs) as executor:
        for name, score in RECIPES.items():
            result = score(train={name: f"{name}:learn"}, seeds=seeds, out=out / name, executor=executor)
            if result.errors:
                raise RuntimeError(result.errors)
            print(result)
            if publish:
                shutil.copyfile(out / name / "curves.csv", CURVES / f"{name}.csv")


if __name__ == "__main__":
    typer.run(main)
