"""What the theory guarantees for a network, and how bad it gets for a controller. See docs/bounds.md."""

from dmac_gym.analysis.bracket import Bounds, bounds, certified_upper_bound
from dmac_gym.analysis.reach import reach
from dmac_gym.analysis.score_limits import score_bounds
from dmac_gym.attack.result import Attack
from dmac_gym.attack.worst_case import attack
from dmac_gym.theory.certificate import SolverError
from dmac_gym.theory.gains import (
    hinf_gain,
    lower_bound,
    paper_cubic,
    riccati_margin,
    storage_margin,
    uniform_bound,
    zero_control_bound,
)
from dmac_gym.theory.hindsight import hindsight_cost

__all__ = [
    "Attack",
    "Bounds",
    "SolverError",
    "attack",
    "bounds",
    "certified_upper_bound",
    "hindsight_cost",
    "hinf_gain",
    "lower_bound",
    "paper_cubic",
    "reach",
    "riccati_margin",
    "score_bounds",
    "storage_margin",
    "uniform_bound",
    "zero_control_bound",
]
