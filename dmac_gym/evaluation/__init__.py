"""From episodes to results with intervals and plots, on one core or many machines."""

from dmac_gym.evaluation.comparison.comparing import compare
from dmac_gym.evaluation.comparison.results import Comparison
from dmac_gym.evaluation.comparison.rows import Row, WorstCase

__all__ = ["Comparison", "Row", "WorstCase", "compare"]
