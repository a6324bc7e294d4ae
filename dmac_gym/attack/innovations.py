"""Pushes in coordinates, the innovations, that all add alike to the optimum. See theory/running_optimum.py.

A slow push costs the optimum far more than a quick one, so a gradient by the pushes themselves sees only the
slow ones.
"""

from functools import cached_property

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.theory.running_optimum import all_gains, filter_episodes, optimum_and_gradient


class Innovations:
    """For K episodes with the leaks `a`. Arrays are `(T, K, N)`. Unclipped, `v` has the optimum |v|²."""

    def __init__(self, network: Network, rules: Rules, a: Floats) -> None:
        self.network, self.rules = network, rules
        self.a = np.broadcast_to(a, (rules.horizon, *a.shape[-2:])).copy()
        self._gains = all_gains(network, a, rules.horizon, rules.delay)

    @cached_property
    def _to_mean(self) -> Floats:
        return np.linalg.cholesky(self._gains)

    @cached_property
    def _to_innovation(self) -> Floats:
        return np.linalg.inv(self._to_mean).swapaxes(-1, -2)

    def unclipped(self, v: Floats) -> Floats:
        w = _times(self._to_innovation, v)
        w[1:] -= self.a[1:] * _times(self._to_mean[:-1], v[:-1])
        return w

    def of(self, w: Floats) -> Floats:
        """The inverse of `unclipped`."""
        return _times(self._to_innovation.swapaxes(-1, -2), self._filtered(w)[2])

    def by_innovations(self, d_w: Floats) -> Floats:
        """The transpose of `unclipped`."""
        d_v = _times(self._to_innovation.swapaxes(-1, -2), d_w)
        d_v[:-1] -= _times(self._to_mean[:-1].swapaxes(-1, -2), self.a[1:] * d_w[1:])
        return d_v

    def optimum(self, w: Floats) -> tuple[Floats, Floats]:
        """Each episode's optimum, and its gradient by `w`."""
        if self.rules.flow_limit is not None:
            flaws = self.rules.delay, self.rules.limit
            episodes = zip(self.a.swapaxes(0, 1), w.swapaxes(0, 1), strict=True)
            found = [optimum_and_gradient(self.network, a.copy(), pushes, *flaws) for a, pushes in episodes]
            return np.array([cost for cost, _ in found]), np.stack([slope for _, slope in found], axis=1)
        return self._filtered(w)[:2]

    def _filtered(self, w: Floats) -> tuple[Floats, Floats, Floats]:
        return filter_episodes(self._gains, self.a, np.ascontiguousarray(w))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = np.einsum("...ij,...j->...i", matrices, vectors)
    return products
