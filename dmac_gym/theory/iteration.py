"""The lowest eigenvalue of a symmetric operator, by iteration. The result is repeatable, but not proved."""

import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator, lobpcg

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym._support.threads import one_blas_thread

DENSE_NODES = 200
MAX_STEPS = 2000
# This limits the residual, relative to the least diagonal entry. The eigenvalue errs by about its square.
TOLERANCE = 1e-7


def lowest_eigenpair(matrix: LinearOperator, scale: Floats, start: Floats) -> tuple[float, Floats]:
    """`scale` is positive and of the size of the matrix's diagonal."""
    if len(start) <= DENSE_NODES:
        with one_blas_thread():
            values, vectors = np.linalg.eigh(matrix @ np.eye(len(start)))
        return float(values[0]), vectors[:, 0]
    value, vector = descend(matrix, scale, start, MAX_STEPS)
    residual = np.linalg.norm(matrix @ vector - value * vector)
    if residual > 1000 * TOLERANCE * scale.min():
        notify(f"the eigenvalue {value:.6g} has not converged, and may be too high by about {residual:.1g}")
    return value, vector


def descend(
    matrix: LinearOperator, scale: Floats, start: Floats, most: int, solve: LinearOperator | None = None
) -> tuple[float, Floats]:
    """Up to `most` steps from `start` to the lowest eigenpair, preconditioned by `solve` or by 1/`scale`."""
    # Callers judge convergence. `catch_warnings` would be tidier, but is not safe between threads.
    warnings.filterwarnings("ignore", category=UserWarning, module=f"{__name__}|.*lobpcg")
    solve = solve or (lambda residual: 1 / scale[:, None] * residual)
    column, tolerance = start[:, None].copy(), TOLERANCE * scale.min()
    with one_blas_thread():
        values, vectors = lobpcg(matrix, column, M=solve, largest=False, tol=tolerance, maxiter=most)
    return float(values[0]), vectors[:, 0]
