"""What learned adversaries score beside the built-in ones, and the ratios that they reach.

It also writes the recipe's learning curve. It resumes from its folder. PPO takes about an hour on one core,
and the evolution strategy about half that.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import typer
from common import CURVES, ROOT, Publish, markdown_table, report

from dmac_gym import benchmark_adversary
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import read_records
from dmac_gym.evaluation.parallel import open_executor
from dmac_gym.evaluation.tables import write_csv
from dmac_gym.game.tally import ratio_of

sys.path.append(str(ROOT / "training"))


def ppo(env: Any, seed: int) -> Any:
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, seed=seed).learn(200_000)


LEARNERS: dict[str, Any] = {
    "`training/evolution_adversary.py`": "evolution_adversary:learn",
    "default PPO, 200,000 steps": ppo,
}


def typical(ratios: Any) -> str:
    """The geometric mean over the draws, for each seed."""
    return " / ".join(f"{each:.2f}" for each in np.exp(np.log(np.atleast_2d(ratios)).mean(axis=1)))


def main(
    seeds: int = 3, jobs: int = 1, out: Path = ROOT / "runs" / "adversaries", publish: Publish = False
) -> None:
    with open_executor(jobs) as executor:
        result = benchmark_adversary(train=LEARNERS, seeds=seeds, out=out, executor=executor)
    if faults := [(row.name, row.errors, row.beaten) for row in result.rows if row.errors or row.beaten]:
        raise RuntimeError(f"mend these errors, or raise the beaten records with records.py: {faults}")
    lines = [["the records", "1", *(typical(read_records()[name].harm) for name in result.tasks)]]
    for row in result.rows:
        ratios = ratio_of(row.costs, row.optima, result.network.n_nodes, suite.PLAIN)[:, :, 0]
        scores = " / ".join(f"{score:.3f}" for score in row.matrix.mean(axis=1))
        lines.append([row.name, f"**{scores}**", *map(typical, ratios.swapaxes(0, 1))])
    table = markdown_table(["adversary", "score", *(f"`{name}`" for name in result.tasks)], lines)
    report(table, "docs/results.md", "adversaries", publish)
    points = result[next(iter(LEARNERS))].curve
    curve = [
        {"controller": at["task"], **{name: at[name] for name in ("seed", "steps", "score")}} for at in points
    ]
    write_csv((CURVES if publish else out) / "evolution_adversary.csv", curve)


if __name__ == "__main__":
    typer.run(main)
