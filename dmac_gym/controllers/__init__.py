"""The baseline policies, and saved learned policies run with NumPy."""

from dmac_gym.controllers.base import Policy
from dmac_gym.controllers.baselines import HInfinity, MinimaxAdaptive, RobustHInfinity, Zero
from dmac_gym.controllers.load import load_policy
from dmac_gym.controllers.lqr import LQR

__all__ = ["LQR", "HInfinity", "MinimaxAdaptive", "Policy", "RobustHInfinity", "Zero", "load_policy"]
