"""The fixed and the reactive disturbances, by name."""

from dmac_gym.disturbances.base import Context, Disturbance
from dmac_gym.disturbances.fixed import Constant, Noise, Sine, Step, Worst
from dmac_gym.disturbances.reactive import Decoy, Flip

__all__ = ["DISTURBANCES", "Context", "Disturbance"]

DISTURBANCES: dict[str, type[Disturbance]] = {
    "none": Constant,
    "noise": Noise,
    "step": Step,
    "sine": Sine,
    "worst": Worst,
    "decoy": Decoy,
    "flip": Flip,
}
