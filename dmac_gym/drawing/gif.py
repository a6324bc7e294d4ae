"""Frames as a looping GIF."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.colors import to_rgba_array
from PIL import Image
from scipy.spatial import KDTree

from dmac_gym._support.storage import PathLike, atomic_file
from dmac_gym.drawing import FRAMES_PER_SECOND
from dmac_gym.drawing.scene import ARROW, INK, LEVELS, OUTLINE, PAPER, PIPE, Frame


def write_gif(frames: Iterable[Frame], path: PathLike) -> None:
    """Write `(H, W, 3)` frames atomically. They share one palette, so no colour shifts between them."""
    with atomic_file(path) as file:
        images = _indexed(frames)
        first = next(images, None)
        if first is None:
            raise ValueError(f"there are no frames to write to {path}; give at least one")
        duration = 1000 // FRAMES_PER_SECOND
        first.save(file, "GIF", save_all=True, append_images=images, duration=duration, loop=0, optimize=True)


def _palette() -> Frame:
    """The colours of scene.py, the blends that antialiasing makes of them, and 27 more for anything else."""
    levels = LEVELS(np.arange(LEVELS.N))[:, :3]
    greys = to_rgba_array([PAPER, PIPE, OUTLINE, ARROW, INK])[:, :3]
    ramps = [np.linspace(light, dark, 9) for light, dark in itertools.pairwise(greys)]
    blends = [(levels[::5] + grey) / 2 for grey in greys[[0, 2, 4]]]
    cube = list(itertools.product((0, 0.5, 1), repeat=3))
    # At most 255, which leaves Pillow an index to mark the pixels that a frame does not change.
    return np.unique(np.rint(255 * np.vstack([levels, *ramps, *blends, cube])).astype(np.uint8), axis=0)


def _indexed(frames: Iterable[Frame]) -> Iterator[Image.Image]:
    # Pillow drops each channel's low bits to match colours, which turns white grey, so match them here.
    palette = _palette()
    tree = KDTree(palette)
    unmatched = 255
    nearest = np.full(256**3, unmatched, np.uint8)
    for frame in frames:
        red, green, blue = (frame[..., channel].astype(np.int32) for channel in range(3))
        codes = red << 16 | green << 8 | blue
        new = nearest.take(codes) == unmatched
        nearest[codes[new]] = tree.query(frame[new])[1]
        image = Image.fromarray(nearest.take(codes))
        image.putpalette(palette.tobytes())
        yield image
