"""The periodic evaluation of a graph policy in training."""

from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.evaluation.episodes import Episodes
from dmac_gym.evaluation.scores import scored
from dmac_gym.game.protocol import Side
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.networks import Network
from dmac_gym.policies.policy_file import Saved
from dmac_gym.policies.sources import OPTIMUM, Source, listed_sources
from dmac_gym.tasks.table import TASKS

SEED = 2**31  # training never reaches this seed's episodes


class TaskScorer:
    """A controller's score on each -v1 task, as the benchmark defines it, but on other and fewer episodes."""

    axis = "score: the optimum's cost / its own", "on"  # the y label, and the word before a task's name

    def __init__(self, side: Side, network: Network, options: TrainingOptions) -> None:
        self.pushes, rules = listed_sources(options.disturbances, "adversary", network), options.rules
        count = int(np.clip(1000 // network.n_nodes, 2, 16))
        self.episodes = {
            task: Episodes(network, replace(rules, **{**TASKS[task].flaws, **rules.flaws()}), count, SEED)
            for task in options.tasks
        }
        self.optimum = self._costs(OPTIMUM)

    def __call__(self, weights: Saved) -> dict[str, float]:
        (scores,) = scored(self._costs(in_training(weights))[None], self.optimum).matrix.tolist()
        return dict(zip(self.episodes, scores, strict=True))

    @staticmethod
    def text(scores: dict[str, Any]) -> str:
        """One round of a history, in words."""
        return f"a score of {fmean(scores['controller'].values()):.3f}"

    def _costs(self, controller: Source) -> Floats:
        return np.array(
            [
                [each.figures(controller, push).get("cost", [np.inf] * each.count) for push in self.pushes]
                for each in self.episodes.values()
            ]
        )


def in_training(weights: Saved) -> Source:
    return Source("in training", "factory", weights, "in training")
