"""A window that plays frames. The only place that uses pyplot."""

from time import monotonic

from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from dmac_gym._support.checks import notify
from dmac_gym.drawing import FRAMES_PER_SECOND
from dmac_gym.drawing.scene import Frame


class Window:
    def __init__(self) -> None:
        self._shown: tuple[Figure, AxesImage] | None = None
        self._headless = False
        self._due = 0.0

    def show(self, frame: Frame) -> None:
        if self._headless:
            return
        import matplotlib.pyplot as plt

        self._shown = self._shown or _open(frame)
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
        if self._shown:
            import matplotlib.pyplot as plt

            plt.close(self._shown[0])
            self._shown = None


def _open(frame: Frame) -> tuple[Figure, AxesImage] | None:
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
