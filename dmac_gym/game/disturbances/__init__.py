"""The fixed and the reactive disturbances, by name."""

from dmac_gym.game.disturbances.base import Disturbance, Mover, Setting
from dmac_gym.game.disturbances.drawn import Bursts, Square
from dmac_gym.game.disturbances.fixed import Constant, Noise, Sine, Step, Worst
from dmac_gym.game.disturbances.reactive import Decoy, Flip

__all__ = ["DISTURBANCES", "Disturbance", "Mover", "Setting"]

DISTURBANCES: dict[str, type[Disturbance]] = {
    "none": Constant,
    "noise": Noise,
    "step": Step,
    "sine": Sine,
    "worst": Worst,
    "decoy": Decoy,
    "flip": Flip,
    "square": Square,
    "bursts": Bursts,
}
