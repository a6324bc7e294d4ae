"""A network's shapes in pixels. A point is a complex number, so that a product turns and scales."""

from typing import TypeAlias

import numpy as np
from matplotlib.path import Path
from matplotlib.transforms import Bbox
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.drawing.layout import positions
from dmac_gym.networks import Network

Points: TypeAlias = NDArray[np.complex128]

# The corners of an arrow of unit length that points right.
_ARROW = np.array([0.5, -0.08 + 0.32j, 0.09j, -0.5 + 0.09j, -0.5 - 0.09j, -0.09j, -0.08 - 0.32j])


def xy(points: Points) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def arrows(centres: Points, vectors: Points) -> Path:
    """All the arrows as one path, which draws far faster than a path each."""
    return Path.make_compound_path_from_polys(xy(centres[:, None] + vectors[:, None] * _ARROW))


class Geometry:
    """The network fitted into `box`, with sizes that suit how crowded it is."""

    def __init__(self, network: Network, box: Bbox) -> None:
        self._edges = network.edges
        self.nodes = _fit(positions(network), box)
        spots = xy(np.unique(self.nodes))
        room = np.median(KDTree(spots).query(spots, k=[2])[0])
        # A map may have its nodes in tight clusters, so a least radius keeps them visible.
        least_radius = np.clip(30 / network.n_nodes**0.3, 1, 6)
        self.radius = float(np.clip(0.22 * room, least_radius, 24))

        source, target = self.nodes[network.edges.T]
        self._chords = target - source
        self.headings: Points = np.exp(1j * np.angle(self._chords))
        free = np.median(np.abs(self._chords)) - 2 * self.radius
        self.arrow_length = float(np.clip(free, 3 * least_radius, 4 * self.radius).clip(6, 64))

        gap = np.clip(0.3 * np.abs(self._chords), 2 * self.radius, 40)
        self._bows = 1j * self.headings * gap * _lanes(network.edges)
        self.middles: Points = (source + target) / 2 + self._bows

    def pipes(self) -> Floats:
        """`(E, points, 2)`: a line for each edge. It is straight, except that parallel edges bow apart."""
        t = np.linspace(-0.5, 0.5, 13 if self._bows.any() else 2)
        return xy(self.middles[:, None] + self._chords[:, None] * t - self._bows[:, None] * 4 * t**2)

    def open_side(self, node: int) -> complex:
        """The direction from `node` with the most room for a label."""
        sides = np.exp(2j * np.pi * (np.arange(16) + 4) / 16)
        touching = (self._edges == node).any(axis=1)
        outward = np.exp(1j * np.angle(self.middles[touching] - self.nodes[node]))
        reach = self.radius + 14
        taken = np.concatenate([reach * outward + self.nodes[node], np.delete(self.nodes, node)])
        room = np.abs(self.nodes[node] + reach * sides[:, None] - taken).min(axis=1)
        return complex(sides[room.round(3).argmax()])


def _fit(points: Floats, box: Bbox) -> Points:
    """Centred in `box`, as large as fits, in true proportion."""
    low, high = points.min(axis=0), points.max(axis=0)
    centred = points - (low / 2 + high / 2)
    half = np.divide(box.size, 2)
    fitted: Points = (centred / (np.abs(centred) / half).max() + box.min + half) @ [1, 1j]
    return fitted


def _lanes(edges: Ints) -> Floats:
    """How far to its left each edge passes: 0 when alone, ±½ for a pair, and within ±2 for any number."""
    pair = edges.min(axis=1) * (edges.max() + 1) + edges.max(axis=1)
    _, group, counts = np.unique(pair, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(group, kind="stable")) - (counts.cumsum() - counts)[group]
    others = counts[group] - 1
    lanes: Floats = (rank - others / 2) / np.maximum(1, others / 4) * np.sign(edges[:, 1] - edges[:, 0])
    return lanes
