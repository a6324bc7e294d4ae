"""The simplest adversary to beat: the best of some square waves, chosen for each controller."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.trials import Pushing
from dmac_gym.policies.graph import graph_policy
from dmac_gym.policies.sources import Source

BEST_WAVE = Source("best square wave", "recording", None, "best square wave")  # only `WithWaves` can play it
PERIODS, SIZES = (200, 100, 40, 20, 10, 6, 4, 2), (1, 1 / 3)  # the first period gives a constant push
SLOW_BY = {"its leak": 4, "its highest candidate": 16}  # the columns of a node's row that tell how slow it is


class WithWaves(Pushing):
    def run(self, source: Source) -> Figures:
        if source.identity != BEST_WAVE.identity:
            return super().run(source)
        tried = (
            self.run(wave(*each)) | {"wave": each, "kept": []} for each in product(PERIODS, SIZES, SLOW_BY)
        )
        best = max(tried, key=lambda found: np.log(self.ratios(found)).sum())
        return {key: value for key, value in best.items() if key != "replays"}


def wave(period: int, size: float, slow_by: str) -> Source:
    """It pushes the slow nodes one way, and the others the other way."""
    return Source(
        "wave", "factory", graph_policy(partial(_act, period, size, slow_by), side="adversary"), "wave"
    )


def _act(
    period: int, size: float, slow_by: str, nodes: Any, edges: Any, edge_index: Any, t: int | None
) -> Any:
    t = t or 0
    return np.where((nodes[:, SLOW_BY[slow_by]] > 0) == (t % period < period / 2), size, -size), t + 1
