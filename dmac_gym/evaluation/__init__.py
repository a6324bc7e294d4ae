"""From episodes to results with intervals and plots, on one core or many machines."""

from dmac_gym.evaluation.comparison import compare
from dmac_gym.evaluation.results import Comparison
from dmac_gym.evaluation.rows import Row, WorstCase

__all__ = ["Comparison", "Row", "WorstCase", "compare"]
