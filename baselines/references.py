"""Remakes the figures of the built-in adversaries, which `benchmark_adversary` reads from a file.

Run it after any change to one of them or to a controller, with `python baselines/references.py`.
"""

import math
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import typer
from rivals import write_figures

from dmac_gym import graph_policy
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS
from dmac_gym.evaluation.benchmark.rivals import BEST_WAVE, FOLDER, REFERENCES
from dmac_gym.game.tally import ratio_of
from dmac_gym.policies.sources import Source, listed_sources, policy_source

PERIODS, SIZES = (200, 100, 40, 20, 10, 6, 4, 2), (1, 1 / 3)  # the first period gives a constant push
SLOW_BY = {"its leak": 4, "its highest candidate": 16}  # the columns of a node's row that tell how slow it is


def wave(period: int, size: float, slow_by: str) -> Source:
    """It pushes the slow nodes one way, and the others the other way."""

    def act(nodes: Any, edges: Any, edge_index: Any, t: int | None) -> tuple[Any, int]:
        t = t or 0
        return np.where((nodes[:, SLOW_BY[slow_by]] > 0) == (t % period < period / 2), size, -size), t + 1

    return Source(
        "wave", "factory", policy_source(graph_policy(act, side="adversary"), "adversary").value, "wave"
    )


def best_wave(controller: str) -> dict[str, Any]:
    def harm(found: dict[str, Any]) -> float:
        nodes = suite.standard_network().n_nodes
        return sum(map(math.log, ratio_of(found["cost"], found["optimum"], nodes, suite.PLAIN)))

    trial = suite.pushing_trial(controller)
    return max(
        (trial.run(wave(*each)) | {"wave": each, "kept": []} for each in product(PERIODS, SIZES, SLOW_BY)),
        key=harm,
    )


def main(out: Path = FOLDER / "references.json") -> None:
    figures = {BEST_WAVE.identity: {name: best_wave(name) for name in CONTROLLERS}}
    for source in listed_sources(REFERENCES, "adversary", suite.standard_network()):
        figures[source.identity] = {
            name: suite.pushing_trial(name).run(source) | {"kept": []} for name in CONTROLLERS
        }
    write_figures(figures, out)


if __name__ == "__main__":
    typer.run(main)
