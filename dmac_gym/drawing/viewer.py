"""Frames of one network's levels and flows. The scales change seldom, so that frames can be compared."""

import math

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.drawing.scene import Frame, Scene
from dmac_gym.drawing.window import Window
from dmac_gym.networks import Network

_STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 20)  # 20 is for a magnitude whose logarithm rounds to the power below
_TINY, _HUGE = 1e-300, 1e300  # well inside what a float can round and divide by


class Viewer:
    """Draws levels as colour, flows as arrows, and a ring around each node whose estimate is wrong."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._scene: Scene | None = None
        self._window = Window()
        self.rescale()

    def rescale(self, *, level: float = 0.0, flow: float = 0.0) -> None:
        """Start the scales afresh, from these magnitudes. Until the next call they only grow."""
        self._level, self._flow = _round_up(level), _round_up(flow)

    def frame(self, x: Floats, u: Floats, wrong: Mask, title: str) -> Frame:
        """A fresh `(H, W, 3)` picture of the levels `x`, `(N,)`, and the flows `u`, `(E,)`."""
        if self._scene is None:
            self._scene = Scene(self._network)
        x, u = (np.nan_to_num(np.asarray(values, float)).clip(-_HUGE, _HUGE) for values in (x, u))
        self._level = max(self._level, _round_up(np.abs(x).max()))
        self._flow = max(self._flow, _round_up(np.abs(u).max()))
        return self._scene.draw(x, u, np.asarray(wrong, bool), title, (self._level, self._flow))

    def show(self, frame: Frame) -> None:
        """Show `frame` in a window. With no display, give one notice and do nothing."""
        self._window.show(frame)

    def close(self) -> None:
        """Free the figure and the window. Either is made again if it is needed."""
        self._scene = None
        self._window.close()


def _round_up(magnitude: float) -> float:
    """`magnitude` rounded up to one of `_STEPS` times a power of ten, or 0 if it is next to nothing."""
    if not magnitude > _TINY:
        return 0.0
    magnitude = min(float(magnitude), _HUGE)
    exponent = math.floor(math.log10(magnitude))
    return next(step for digit in _STEPS if (step := float(f"{digit}e{exponent}")) >= magnitude)
