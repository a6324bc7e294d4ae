"""Lowest eigenvalues of sparse symmetric matrices: no factorisation, and the same bits every time."""

import warnings

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, lobpcg

from dmac_gym._arrays import Floats
from dmac_gym._blas import one_blas_thread
from dmac_gym._checks import notify
from dmac_gym.networks import Network

DENSE_NODES = 200
WARM_START_NODES = 200_000
TOLERANCE = (
    1e-7  # on the residual, relative to the least diagonal entry; the eigenvalue's error is its square
)


def lowest_mode(network: Network, a: Floats) -> tuple[float, Floats]:
    """The lowest eigenvalue of (I − A)² + BBᵀ, and its unit eigenvector."""
    B = network.input_matrix
    matrix = (diags_array((1 - a) ** 2) + B @ B.T).tocsr()
    # The eigenvector has one sign, so a positive start cannot miss it. It is largest where the leak is least.
    start = (1 - a) ** -2
    if network.n_nodes > WARM_START_NODES:
        start = _warm_start(matrix, start)
    value, vector = lowest_eigenpair(matrix, matrix.diagonal(), start)
    return value, vector if vector.sum() > 0 else -vector


def lowest_eigenpair(
    matrix: csr_array | LinearOperator, scale: Floats, start: Floats
) -> tuple[float, Floats]:
    """`scale` is positive and of the size of the matrix's diagonal."""
    if len(start) <= DENSE_NODES:
        with one_blas_thread():
            values, vectors = np.linalg.eigh(matrix @ np.eye(len(start)))
        return float(values[0]), vectors[:, 0]
    value, vector = descend(matrix, scale, start, 2000)
    residual = np.linalg.norm(matrix @ vector - value * vector)
    if residual > 1000 * TOLERANCE * scale.min():
        notify(f"the eigenvalue {value:.6g} has not converged, and may be too high by about {residual:.1g}")
    return value, vector


def descend(
    matrix: csr_array | LinearOperator, scale: Floats, start: Floats, most: int
) -> tuple[float, Floats]:
    """At most `most` steps from `start` towards the lowest eigenpair."""
    inverse = 1 / scale[:, None]
    # Callers judge convergence. `catch_warnings` would be tidier, but is not safe between threads.
    warnings.filterwarnings("ignore", category=UserWarning, module=f"{__name__}|.*lobpcg")
    with one_blas_thread():
        values, vectors = lobpcg(
            matrix,
            start[:, None].copy(),
            M=lambda residual: inverse * residual,
            largest=False,
            tol=TOLERANCE * scale.min(),
            maxiter=most,
        )
    return float(values[0]), vectors[:, 0]


def _warm_start(matrix: csr_array, start: Floats) -> Floats:
    """Settle the slow contest between the lowest modes on the few nodes where they live."""
    diagonal = matrix.diagonal()
    _, rough = descend(matrix, diagonal, start, 20)
    rough = np.abs(rough)
    nodes = np.flatnonzero(rough >= np.quantile(rough, 0.95))
    value, local = descend(matrix[nodes][:, nodes], diagonal[nodes], rough[nodes], 2000)
    if value >= (rough * (matrix @ rough)).sum():  # the lowest mode is spread out
        return rough
    start = 1e-4 * rough
    start[nodes] += np.abs(local)
    return start
