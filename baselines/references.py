"""Remakes the figures of the built-in adversaries, which `benchmark_adversary` reads from a file.

Run it after any change to one of them or to a controller, with `python baselines/references.py`.
"""

from pathlib import Path
from typing import Any

import typer
from rivals import write_figures

from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS
from dmac_gym.evaluation.benchmark.rivals import FOLDER, REFERENCES
from dmac_gym.evaluation.benchmark.waves import BEST_WAVE
from dmac_gym.policies.sources import listed_sources


def main(out: Path = FOLDER / "references.json") -> None:
    figures: dict[str | None, Any] = {}
    for source in (BEST_WAVE, *listed_sources(REFERENCES, "adversary", suite.standard_network())):
        figures[source.identity] = {
            name: suite.pushing_trial(name).run(source) | {"kept": []} for name in CONTROLLERS
        }
    write_figures(figures, out)


if __name__ == "__main__":
    typer.run(main)
