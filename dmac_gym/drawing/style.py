"""The colours of a frame."""

from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from numpy.typing import NDArray

from dmac_gym._support.arrays import Floats

Frame: TypeAlias = NDArray[np.uint8]  # (H, W, 3)

# ColorBrewer's colour-blind-safe red and blue, without the darkest ends, which look alike. The shades
# are few enough for a GIF to hold each exactly, and odd in number so that zero has its own.
LEVELS = ListedColormap(colormaps["RdBu_r"](np.linspace(0.06, 0.94, 101)))
PAPER = "#ffffff"
PIPE = "#c3cad3"
OUTLINE = "#8792a0"
ARROW = "#4a5666"
INK = "#14181f"


def level_colours(shares: Floats) -> Floats:
    """RGBA for levels that are scaled to [−1, 1]. A square root keeps the small ones visible."""
    return LEVELS(0.5 + 0.5 * np.sign(shares) * np.sqrt(np.abs(shares)))
