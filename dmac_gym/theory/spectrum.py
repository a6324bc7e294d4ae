"""The lowest eigenvalue of Z = diag(excess) + weight·L, for the Laplacian L, with a proved floor under it.

An iteration overestimates it, and may even miss it. See "Proving an eigenvalue" in docs/proofs.md.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.networks import Network
from dmac_gym.theory.graph_matrix import ROUNDING, GraphMatrix, Pairs, pairs_of
from dmac_gym.theory.iteration import DENSE_NODES, MAX_STEPS, descend

CHOLESKY_NODES = 600  # with a negative weight, a larger network gets the sparse proof, which is looser
MARGIN = 1e-7  # how far below the eigenvalue a proof is first tried, relative to it
REMEMBERED_NODES = 2048


class Mode(NamedTuple):
    floor: float  # proved: no eigenvalue is lower
    value: float  # the Rayleigh quotient of `vector`
    vector: Floats  # of unit length


def lowest_mode(network: Network, a: Floats) -> tuple[float, Floats]:
    """The lowest eigenpair of (I − A)² + BBᵀ, which gives the least gain for `a`, and the worst push."""
    if network.n_nodes > REMEMBERED_NODES:
        _, value, vector = enclosed_mode(network, a)
    else:
        _, value, vector = _remembered(network, np.asarray(a, np.float64).tobytes())
    return value, vector * (1 if vector.sum() > 0 else -1)


@lru_cache(maxsize=128)
def _remembered(network: Network, a: bytes) -> Mode:
    """A comparison plays the same leaks with every controller, so the result is cached."""
    return enclosed_mode(network, np.frombuffer(a))


def enclosed_mode(network: Network, a: Floats) -> Mode:
    """The eigenpair of `lowest_mode`, with a proved floor under the eigenvalue."""
    # The eigenvector has one sign and is largest where the leak is least, so 1/leak² is a good first guess.
    mode = Spectra(network)((1 - a) ** 2, network.b**2).lowest((1 - a) ** -2)
    if mode.floor < 0.999 * mode.value:
        notify(f"the eigenvalue {mode.value:.6g} is not confirmed, and may be as low as {mode.floor:.6g}")
    return mode


class Spectrum(ABC):
    """Finds and bounds the lowest eigenvalue of one Z. Gershgorin's bound is the floor to fall back on."""

    def __init__(self, network: Network, excess: Floats, weight: float) -> None:
        self._gershgorin = float((excess + 2 * min(weight, 0) * (1 + ROUNDING) * network.degree).min())
        self._gershgorin -= ROUNDING * abs(self._gershgorin)

    def is_above(self, shift: float) -> bool:
        """True only where λ_min(Z) ≥ shift is proved."""
        with one_blas_thread():
            return shift <= self._gershgorin or self._examine(shift)[0]

    def lowest(self, start: Floats) -> Mode:
        """The lowest eigenpair and its floor. `start` is a positive guess at the eigenvector."""
        margin = MARGIN
        with one_blas_thread():
            value, vector = self._find(start)
            while (shift := value - margin * max(abs(value), ROUNDING**2)) > self._gershgorin:
                proved, lower = self._examine(shift)
                if proved:
                    break
                last = value
                if lower is not None:
                    value, vector = self._find(lower)
                # If no clearly lower eigenvalue turned up, rounding blocked the proof, so ask for less.
                if not last - value > 10 * (last - shift):
                    margin *= 10
        return Mode(max(shift, self._gershgorin), value, vector)

    @abstractmethod
    def _find(self, start: Floats) -> tuple[float, Floats]:
        """An eigenpair that is meant to be the lowest, but is not proved to be."""

    @abstractmethod
    def _examine(self, shift: float) -> tuple[bool, Floats | None]:
        """Whether λ_min(Z) ≥ shift is proved. If not, also a better start for `_find`, or None."""


class Spectra:
    """Makes the `Spectrum` of any Z on one network."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.flips_signs = network.n_nodes > CHOLESKY_NODES

    def __call__(self, excess: Floats, weight: float) -> Spectrum:
        if self.network.n_nodes <= DENSE_NODES or (weight < 0 and not self.flips_signs):
            return _Dense(self.network, excess, weight)
        # The sparse proof needs a positive weight. Flipping the signs off the diagonal can only lower λ_min.
        if weight < 0:
            excess, weight = excess + 2 * weight * (1 + ROUNDING) * self.network.degree, -weight
            excess -= ROUNDING * np.abs(excess)
        return _Sparse(self, excess, weight)

    @cached_property
    def pairs(self) -> Pairs:
        return pairs_of(self.network)


class _Dense(Spectrum):
    def __init__(self, network: Network, excess: Floats, weight: float) -> None:
        super().__init__(network, excess, weight)
        n = network.n_nodes
        edges = np.bincount(network.edges @ [n, 1], minlength=n * n).reshape(n, n)
        self._matrix = np.diag(excess + weight * network.degree) - weight * (edges + edges.T)
        self._size = np.abs(excess) + 2 * abs(weight) * network.degree

    def _find(self, start: Floats) -> tuple[float, Floats]:
        values, vectors = np.linalg.eigh(self._matrix)
        return float(values[0]), vectors[:, 0]

    def _examine(self, shift: float) -> tuple[bool, None]:
        # A Cholesky factor is exact for a matrix within n(n + 1)·ε times the diagonal of the one given.
        n = len(self._matrix)
        allowance = (ROUNDING + n * (n + 1) * np.finfo(float).eps) * (self._size + abs(shift))
        return scipy.linalg.lapack.dpotrf(self._matrix - np.diag(shift + allowance))[1] == 0, None


class _Sparse(Spectrum):
    def __init__(self, spectra: Spectra, excess: Floats, weight: float) -> None:
        super().__init__(spectra.network, excess, weight)
        self._order = spectra.pairs.order
        self._matrix = GraphMatrix(spectra.pairs, excess, weight)

    def lowest(self, start: Floats) -> Mode:
        start = start[self._order]
        for _ in range(3):  # on a forest, these inverse iterations already give the eigenvector
            start = self._matrix.roughly_solve(start / start.max())
        mode = super().lowest(start / start.max())
        start[self._order] = mode.vector
        return mode._replace(vector=start)

    def _find(self, start: Floats) -> tuple[float, Floats]:
        matrix, shape = self._matrix, (len(start),) * 2
        times = LinearOperator(shape, lambda column: matrix.times(column.ravel()), dtype=float)
        solve = LinearOperator(shape, lambda column: matrix.roughly_solve(column.ravel()), dtype=float)
        return descend(times, matrix.diagonal, start, MAX_STEPS, solve)

    def _examine(self, shift: float) -> tuple[bool, Floats | None]:
        """Solve (Z − shift·I)φ = diag Z by conjugate gradients, for a φ that passes `is_witness`.

        If an eigenvalue is below `shift`, they may instead meet a direction of negative curvature.
        """
        matrix = self._matrix
        phi, direction = np.zeros(len(self._order)), np.zeros(len(self._order))
        residual, enough, last = matrix.diagonal.copy(), matrix.diagonal / 2, 1.0
        for _ in range(MAX_STEPS):
            rough = matrix.roughly_solve(residual)
            size = float(residual @ rough)
            direction *= size / last
            direction += rough
            image, last = matrix.times(direction, shift), size
            curvature = direction @ image
            if not curvature > 0:
                return False, np.abs(direction) / np.abs(direction).max()
            phi += size / curvature * direction
            residual -= size / curvature * image
            if (residual < enough).all():
                break
        return matrix.is_witness(phi, shift), None
