"""The figure behind the frames. What stays the same between frames is drawn once and kept as pixels."""

from typing import Any, TypeAlias, cast

import numpy as np
from matplotlib import colormaps, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Bbox, IdentityTransform
from numpy.typing import NDArray

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym.drawing.geometry import Geometry, arrows, xy
from dmac_gym.networks import Network

Frame: TypeAlias = NDArray[np.uint8]  # (H, W, 3)

# ColorBrewer's colour-blind-safe red and blue, without the darkest ends, which look alike. The shades
# are few enough for a GIF to hold each exactly, and odd in number so that zero has its own.
LEVELS = ListedColormap(colormaps["RdBu_r"](np.linspace(0.06, 0.94, 101)))
PAPER = "#ffffff"
PIPE = "#c3cad3"
OUTLINE = "#8792a0"
ARROW = "#4a5666"
INK = "#14181f"

WIDTH, HEIGHT = 960, 720  # video codecs want multiples of 16
MAX_LABELS = 40
_MARGIN = 24
_GRAPH = Bbox.from_extents(_MARGIN, 16, 776, 664)
_KEY_LEFT = 812
_TITLE_SIZE = 19
_TICKS = (-1, -0.5, 0, 0.5, 1)


class Scene:
    @style.context("default")  # the user's own style must not reach the frames
    def __init__(self, network: Network) -> None:
        # At 72 dpi a point is a pixel, so sizes and places share one unit.
        self._figure = Figure(figsize=(WIDTH / 72, HEIGHT / 72), dpi=72, facecolor=PAPER)
        self._canvas = cast(Any, FigureCanvasAgg(self._figure))  # its pixel methods have no annotations
        labelled = network.n_nodes <= MAX_LABELS
        self.geometry = Geometry(network, _GRAPH.padded(-46 if labelled else -16))
        radius = self.geometry.radius
        self._places = xy(self.geometry.nodes)

        width = np.clip(radius / 4, 0.7, 3)
        pipes = LineCollection(list(self.geometry.pipes()), colors=PIPE, linewidths=width)
        self._figure.add_artist(pipes).set_transform(IdentityTransform())
        if labelled:
            for node, label in enumerate(network.labels):
                self._add_label(node, label)
        self._add_key()

        self._arrows = PathPatch(Path([(0, 0)]), facecolor=ARROW, linewidth=0, snap=False)
        self._nodes = PathCollection(
            [Path.circle(radius=radius)],
            offsets=self._places,
            offset_transform=IdentityTransform(),
            edgecolors=OUTLINE,
            linewidths=min(1, radius / 8) if radius > 2.5 else 0,
        )
        self._rings = _rings(radius)
        self._title = self._text(_MARGIN, HEIGHT - 38, "", size=_TITLE_SIZE)
        self._moving = (self._arrows, self._nodes, self._rings, self._title)
        for artist in (*self._moving, *self._numbers):
            self._figure.add_artist(artist).set(transform=IdentityTransform(), animated=True)
        self._canvas.draw()
        self._plain = self._numbered = self._canvas.copy_from_bbox(self._figure.bbox)
        self._scales: tuple[float, float] | None = None

    def draw(self, x: Floats, u: Floats, wrong: Mask, title: str, scales: tuple[float, float]) -> Frame:
        """`scales` holds the level at the end of the colour bar and the flow of a full-size arrow."""
        level, flow = scales
        if scales != self._scales:
            self._number_key(level, flow)
        self._canvas.restore_region(self._numbered)
        geometry = self.geometry
        # An arrow's area is in proportion to its flow.
        lengths = geometry.arrow_length * np.sqrt(np.abs(u) / (flow or 1))
        seen = lengths > 1
        vectors = geometry.headings * np.copysign(lengths, u)
        self._arrows.set_path(arrows(geometry.middles[seen], vectors[seen]))
        self._nodes.set(facecolor=_level_colours(x / (level or 1)))
        self._rings.set_data(self._places[wrong].T)
        self._set_title(title)
        for artist in self._moving:
            self._figure.draw_artist(artist)
        pixels = np.asarray(self._canvas.buffer_rgba())
        return np.stack([pixels[..., channel] for channel in range(3)], axis=-1)  # faster than one copy

    def _text(self, left: float, bottom: float, text: str, **options: Any) -> Text:
        plain: dict[str, Any]
        plain = {"color": INK, "size": 14, "parse_math": False, "transform": IdentityTransform()}
        return Text(left, bottom, text, figure=self._figure, **(plain | options))

    def _set_title(self, title: str) -> None:
        self._title.set(text=title, size=_TITLE_SIZE)
        excess = self._title.get_window_extent().width / (WIDTH - 2 * _MARGIN)
        if excess > 1:
            self._title.set_fontsize(max(8, int(_TITLE_SIZE / excess)))

    def _add_label(self, node: int, label: str) -> None:
        text = self._text(0, 0, label, size=13, color=ARROW, ha="center", va="center")
        half = np.divide(text.get_window_extent().size, 2)
        side = xy(np.array(self.geometry.open_side(node)))
        rim = self._places[node] + side * (1.3 * self.geometry.radius + 4)
        place = rim + np.clip(1.5 * side, -1, 1) * half
        text.set_position(np.clip(place, half + 4, (_KEY_LEFT - 4, _GRAPH.y1 + 8) - half))
        self._figure.add_artist(text)

    def _add_key(self) -> None:
        """The colour bar and the legend, whose numbers `_number_key` fills in."""
        bar = Bbox.from_bounds(_KEY_LEFT, 300, 20, 300)
        axes = self._figure.add_axes(bar.transformed(self._figure.transFigure.inverted()).bounds)
        axes.imshow(_level_colours(np.linspace(-1, 1, 301)[:, None]), origin="lower", aspect="auto")
        axes.set_axis_off()
        self._numbers = [
            self._text(bar.x1 + 8, bar.y0 + bar.height * (tick + 1) / 2, "", size=13, va="center")
            for tick in _TICKS
        ]
        self._numbers.append(self._text(_KEY_LEFT, 232, ""))
        length = self.geometry.arrow_length
        arrow = arrows(np.array([_KEY_LEFT + length / 2 + 202j]), np.array([length + 0j]))
        ring = _rings(9)
        ring.set_data([_KEY_LEFT + 13], [118])
        for artist in (
            self._text(_KEY_LEFT, bar.y1 + 20, "level x"),
            PathPatch(arrow, facecolor=ARROW, linewidth=0),
            self._text(_KEY_LEFT, 144, "wrong estimate"),
            ring,
        ):
            self._figure.add_artist(artist).set_transform(IdentityTransform())

    def _number_key(self, level: float, flow: float) -> None:
        ticks = [f"{at * level:g}".replace("-", "−", at < 0) if level or not at else "" for at in _TICKS]
        arrow = f"flow u = {flow:g}" if flow else "flow u"
        self._canvas.restore_region(self._plain)
        for text, words in zip(self._numbers, [*ticks, arrow], strict=True):
            text.set_text(words)
            self._figure.draw_artist(text)
        self._numbered = self._canvas.copy_from_bbox(self._figure.bbox)
        self._scales = level, flow


def _level_colours(shares: Floats) -> Floats:
    """RGBA for levels that are scaled to [−1, 1]. A square root keeps the small ones visible."""
    return LEVELS(0.5 + 0.5 * np.sign(shares) * np.sqrt(np.abs(shares)))


def _rings(radius: float) -> Line2D:
    """Marks that go around nodes of this radius."""
    width = float(np.clip(radius / 3.5, 0.2, 2.6))
    size = 2 * radius + min(radius / 2, 5) + width
    return Line2D(
        [], [], linestyle="", marker="o", markersize=size, mew=width, mec=INK, mfc="none", snap=False
    )
