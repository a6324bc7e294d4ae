"""The score, its interval, and whether one score is really above another."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dmac_gym._support.arrays import Floats

NEGLIGIBLE = 5e-4  # a difference that the table's three digits would not show


class Scored(NamedTuple):
    """A policy's scores, or those of one training on several seeds."""

    matrix: Floats  # (seeds, tasks)
    # (tasks, disturbances, episodes): each episode's effect on the score, to first order. The score's error
    # from the draw of episodes is therefore that of the mean of these.
    luck: Floats

    @property
    def score(self) -> float:
        return float(self.matrix.mean())

    def interval(self) -> tuple[float, float]:
        """At 95%, for the mean over all seeds and episodes that might have been drawn."""
        radius = math.hypot(seed_radius(self.matrix), episode_radius(self.luck))
        return float(np.maximum(self.score - radius, 0)), self.score + radius

    def lead_over(self, other: "Scored") -> int:
        """1 if it is higher at 95%, −1 if lower, and else 0. Both met the same episodes, so luck cancels."""
        radii = seed_radius(self.matrix), seed_radius(other.matrix), episode_radius(self.luck - other.luck)
        lead = self.score - other.score
        return int(np.sign(lead)) if abs(lead) > max(math.hypot(*radii), NEGLIGIBLE) else 0


def scored(costs: Floats, optimum: Floats) -> Scored:
    """On each task, 1 ÷ the mean of cost ÷ optimum. `costs` is `(seeds, tasks, disturbances, episodes)`."""
    ratios = costs / optimum
    matrix = 1 / ratios.mean(axis=(2, 3))
    slopes = -(matrix**2)[..., None, None]
    return Scored(matrix, (slopes * np.where(slopes == 0, 0, ratios)).mean(axis=0))


def harm_scored(ratios: Floats, records: Floats) -> Scored:
    """An adversary's: Σ log(ratio) ÷ Σ log(record). `ratios` is `(seeds, controllers, draws)`."""
    harm, most = np.log(ratios), np.log(records)
    matrix = harm.sum(axis=2) / most.sum(axis=1)
    luck = (harm - matrix[..., None] * most) / most.mean(axis=1, keepdims=True)
    return Scored(matrix, luck.mean(axis=(0, 1))[None, None])  # all controllers meet the same draws


def seed_radius(matrix: Floats) -> float:
    """Half of Student's 95% interval, over the seeds' mean scores."""
    return student_radius(matrix.mean(axis=1)) if len(matrix) > 1 else 0.0


def episode_radius(luck: Floats) -> float:
    """Each task and disturbance has episodes of its own, so their variances add."""
    variance = luck.var(axis=-1, ddof=1).mean() / luck.size
    return float(stdtrit(luck.size - luck[..., 0].size, 0.975) * np.sqrt(variance))


def student_radius(sample: Floats) -> float:
    """Half of the 95% interval for the mean."""
    return float(stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample)))
