"""The fixed and the reactive disturbances, by name."""

from dmac_gym.disturbances.base import Disturbance, Scene
from dmac_gym.disturbances.fixed import Calm, Noise, Sine, Step, Worst
from dmac_gym.disturbances.reactive import Decoy, Flip

__all__ = ["DISTURBANCES", "Disturbance", "Scene"]

DISTURBANCES: dict[str, type[Disturbance]] = {
    "none": Calm,
    "noise": Noise,
    "step": Step,
    "sine": Sine,
    "worst": Worst,
    "decoy": Decoy,
    "flip": Flip,
}
