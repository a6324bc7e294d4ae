"""Pushes in coordinates, the innovations, that all add alike to the optimum. See theory/running_optimum.py.

A slow push costs the optimum far more than a quick one, so a gradient by the pushes themselves sees only the
slow ones.
"""

from functools import cached_property

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.theory.running_optimum import all_gains, optimum_and_gradient


class Innovations:
    """For K episodes with the leaks `a`. Arrays are `(T, K, N)`. Unclipped, `v` has the optimum |v|²."""

    def __init__(self, network: Network, rules: Rules, a: Floats) -> None:
        self.network, self.rules, self.a = network, rules, a
        self._gains = all_gains(network, a, rules.horizon, rules.delay)

    @cached_property
    def _to_mean(self) -> Floats:
        return np.linalg.cholesky(self._gains)

    @cached_property
    def _to_innovation(self) -> Floats:
        return np.linalg.inv(self._to_mean).swapaxes(-1, -2)

    def unclipped(self, v: Floats) -> Floats:
        w = _times(self._to_innovation, v)
        w[1:] -= self.a * _times(self._to_mean[:-1], v[:-1])
        return w

    def of(self, w: Floats) -> Floats:
        """The inverse of `unclipped`."""
        return _times(self._to_mean.swapaxes(-1, -2), self._filtered(w)[0])

    def by_innovations(self, d_w: Floats) -> Floats:
        """The transpose of `unclipped`."""
        d_v = _times(self._to_innovation.swapaxes(-1, -2), d_w)
        d_v[:-1] -= _times(self._to_mean[:-1].swapaxes(-1, -2), self.a * d_w[1:])
        return d_v

    def optimum(self, w: Floats) -> tuple[Floats, Floats]:
        """Each episode's optimum, and its gradient by `w`."""
        if self.rules.flow_limit is not None:
            flaws = self.rules.delay, self.rules.limit
            found = [
                optimum_and_gradient(self.network, a[None], w[:, k], *flaws) for k, a in enumerate(self.a)
            ]
            return np.array([cost for cost, _ in found]), np.stack([slope for _, slope in found], axis=1)
        innovations, means = self._filtered(w)
        gradient = np.zeros_like(w)  # the last push comes too late to cost anything
        for t in reversed(range(len(w) - 1)):
            gradient[t] = 2 * means[t] + _times(self._gains[t], self.a * gradient[t + 1])
        return np.einsum("tkn,tkn->k", innovations[:-1], means[:-1]), gradient

    def _filtered(self, w: Floats) -> tuple[Floats, Floats]:
        innovations, means = w.copy(), np.zeros_like(w)
        for t in range(len(w)):
            innovations[t] += self.a * means[t - 1]
            means[t] = _times(self._gains[t], innovations[t])
        return innovations, means


def _times(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = np.einsum("...ij,...j->...i", matrices, vectors)
    return products
