"""A force layout whose cost grows only linearly, because nodes repel through a mesh, not in pairs."""

import numpy as np
from scipy import fft, ndimage

from dmac_gym._support.arrays import Floats, Ints

# Stiff edges first untangle the graph; slack ones then let its nodes fill the room.
_STIFFNESS = np.geomspace(8, 0.3, 160)
_SPEEDS = np.linspace(3, 0.05, len(_STIFFNESS))  # the longest move in each round, in mesh spacings


def spread(points: Floats, edges: Ints) -> Floats:
    """Even out a layout over a disc while neighbours stay close."""
    side = fft.next_fast_len(min(160, int(7 * len(points) ** 0.5)))  # the mesh has side × side points
    radius = 0.45 * side
    offsets = fft.fftfreq(2 * side, 1 / (2 * side))  # twice the mesh, so that nothing wraps around
    apart = offsets[:, None] + 1j * offsets
    # At this strength, repulsion and the pull to the centre balance on an evenly filled disc.
    kernel = fft.fft2(apart / (np.abs(apart) ** 2 + 0.1) * radius**2 / len(points))
    source, target = edges.T
    degree = np.bincount(edges.ravel())
    z = (points - points.mean(axis=0)) @ [1, 1j]
    z *= radius / np.abs(z).max()
    velocity = np.zeros_like(z)
    for stiffness, speed in zip(_STIFFNESS * len(points) ** 0.25, _SPEEDS, strict=True):
        where = np.clip(np.array([z.real, z.imag]) + side / 2, 0, side - 1)
        row, column = np.rint(where).astype(int)
        density = np.bincount(row * side + column, minlength=side**2).reshape(side, side)
        repulsion = fft.ifft2(fft.fft2(density, kernel.shape) * kernel)
        force = ndimage.map_coordinates(repulsion, where, order=1) - z
        pull = stiffness * (z[target] - z[source])
        np.add.at(force, source, pull)
        np.add.at(force, target, -pull)
        velocity = 0.8 * velocity + force / (4 + stiffness * degree)
        velocity /= np.maximum(1, np.abs(velocity) / speed)
        z += velocity
    return np.column_stack([z.real, z.imag])
