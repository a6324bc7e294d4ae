"""Frames of one network's levels and flows, and a window that plays them. Only the window uses pyplot."""

import math
from time import monotonic

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import notify
from dmac_gym.drawing import FRAMES_PER_SECOND
from dmac_gym.drawing.scene import Frame, Scene
from dmac_gym.networks import Network

_STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 20)  # 20 is for a magnitude whose logarithm rounds to the power below
_TINY, _HUGE = 1e-300, 1e300  # well inside what a float can round and divide by


class Viewer:
    """Draws levels as colour, flows as arrows, and a ring around each node whose estimate is wrong."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._scene: Scene | None = None
        self._shown: tuple[Figure, AxesImage] | None = None
        self._headless, self._due = False, 0.0
        self.rescale()

    def rescale(self, *, level: float = 0.0, flow: float = 0.0) -> None:
        """Start the scales afresh, from these magnitudes. They then only grow, so frames can be compared."""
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
        if self._headless:
            return
        import matplotlib.pyplot as plt

        self._shown = self._shown or _open_window(frame)
        if self._shown is None:
            self._headless = True
            notify(
                "there is no display, or no interactive matplotlib backend, so nothing is shown; "
                "use render_mode='rgb_array' to get the frames"
            )
            return
        figure, image = self._shown
        if plt.fignum_exists(figure.number):  # once the user has shut the window, it stays shut
            image.set_data(frame)
            figure.canvas.draw_idle()
            # A timeout of 0 would wait for ever.
            figure.canvas.start_event_loop(max(self._due - monotonic(), 0.001))
            self._due = monotonic() + 1 / FRAMES_PER_SECOND

    def close(self) -> None:
        """Free the figure and the window. Either is made again if it is needed."""
        self._scene = None
        if self._shown:
            import matplotlib.pyplot as plt

            plt.close(self._shown[0])
            self._shown = None


def _round_up(magnitude: float) -> float:
    """`magnitude` rounded up to one of `_STEPS` times a power of ten, or 0 if it is next to nothing."""
    if not magnitude > _TINY:
        return 0.0
    magnitude = min(float(magnitude), _HUGE)
    exponent = math.floor(math.log10(magnitude))
    return next(step for digit in _STEPS if (step := float(f"{digit}e{exponent}")) >= magnitude)


def _open_window(frame: Frame) -> tuple[Figure, AxesImage] | None:
    import matplotlib.pyplot as plt

    current = plt.gcf() if plt.get_fignums() else None
    height, width, _ = frame.shape
    try:
        figure = plt.figure(figsize=(width / 100, height / 100), dpi=100)
    except ImportError:  # the chosen backend needs a display or a toolkit that is not there
        return None
    if current:
        plt.figure(current)  # the user's own plots must not land in this window
    if figure.canvas.required_interactive_framework is None:
        plt.close(figure)
        return None
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    image = axes.imshow(frame)
    figure.show()
    return figure, image
