"""A force layout whose cost grows only linearly, because nodes repel through a mesh, not in pairs."""

import numpy as np
from scipy import fft, ndimage

from dmac_gym._arrays import Floats, Ints

_CELLS = 128
_STEPS = 150


def spread(points: Floats, edges: Ints) -> Floats:
    """Even out a layout's crowded places while neighbours stay close."""
    n_nodes = len(points)
    offsets = fft.fftfreq(2 * _CELLS, 1 / (2 * _CELLS))  # twice the mesh, so that nothing wraps around
    apart = offsets[:, None] + 1j * offsets
    kernel = fft.fft2(apart / (np.abs(apart) ** 2 + 0.25))
    source, target = edges.T
    degree = np.bincount(edges.ravel())
    z = points @ [1, 1j] + 1e-3 * points.std() * (np.random.default_rng(0).normal(size=(n_nodes, 2)) @ [1, 1j])
    velocity = np.zeros_like(z)
    for step in np.geomspace(2, 0.1, _STEPS):
        z = z - complex(z.real.min(), z.imag.min())
        z *= (_CELLS - 1) / max(z.real.max(), z.imag.max())
        where = np.array([z.real, z.imag])
        cell = np.rint(where).astype(int)
        crowd = np.bincount(cell[0] * _CELLS + cell[1], minlength=_CELLS**2).reshape(_CELLS, _CELLS)
        field = fft.ifft2(fft.fft2(crowd, kernel.shape) * kernel)[:_CELLS, :_CELLS]
        push = ndimage.map_coordinates(field, where, order=1, mode="nearest")
        stretch = z[target] - z[source]
        pull = np.zeros_like(z)
        np.add.at(pull, source, stretch)
        np.add.at(pull, target, -stretch)
        centred = z - z.mean()
        # Balanced so that the whole neither swells nor shrinks.
        inward = pull / np.abs(stretch).dot(np.abs(stretch)) * SPRING - centred / np.vdot(centred, centred).real * (1 - SPRING)
        force = push + inward * np.vdot(centred, push).real
        stiffness = SPRING * np.vdot(centred, push).real / np.vdot(stretch, stretch).real * degree + np.pi * n_nodes / _CELLS**2 * 4
        velocity = 0.9 * velocity + force / stiffness
        velocity /= np.maximum(1, np.abs(velocity) / step)
        z += velocity
    return np.column_stack([z.real, z.imag])

SPRING = 0.3
