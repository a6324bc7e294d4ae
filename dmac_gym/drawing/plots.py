"""The look that all plots share. None needs a display."""

import re
import zlib

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmac_gym._support.storage import PathLike, atomic_file

# Okabe and Ito's palette for the named controllers, and Paul Tol's muted one for all others.
COLOURS = {
    "zero": "#999999",
    "zero-shielded": "#555555",
    "hinf": "#0072B2",
    "minimax": "#D55E00",
    "robust": "#56B4E9",
    "lqr": "#E69F00",
    "robust-lqr": "#8C6D1F",
    "damped": "#F0A070",
    "mpc": "#5D3A9B",
    "mpc-oracle": "#B2ABD2",
    "learned-graph": "#44BB99",
    "learned-robust": "#CC3311",
    "learned-noise": "#CC79A7",
    "learned": "#009E73",
    "learned-shielded": "#005A41",
    "hindsight": "#000000",
}
OTHER_COLOURS = ("#332288", "#882255", "#999933", "#117733", "#AA4499", "#44AA99")


def colour(controller: str) -> str:
    return COLOURS.get(controller) or OTHER_COLOURS[zlib.crc32(controller.encode()) % len(OTHER_COLOURS)]


def plain(text: str) -> str:
    """Keep a `$` from starting a formula."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int, width: float = 4.6, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=120)


def tail(name: str, length: int = 18) -> str:
    """The end of a long name, from a folder's boundary if it has one."""
    return name if len(name) <= length else "…" + re.sub(r"^[^/\\]*(?=[/\\])", "", name[-length:])
