"""The paper's condition on every candidate, a² + 2b²d < a, and what follows from it."""

import math

import numpy as np

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._checks import finite_number

DEFAULT_B = 0.1


def b_limit(max_degree: int) -> float:
    return 1 / math.sqrt(8 * max_degree)


def automatic_b(degree: Ints) -> float:
    return min(DEFAULT_B, 0.9 / math.sqrt(8 * int(degree.max())))


def check_b(b: object, degree: Ints) -> float:
    value = finite_number("b", b)
    highest = int(degree.max())
    if value >= b_limit(highest):
        raise ValueError(
            f"b = {value:g} is too large for a node of degree {highest}: the limit is "
            f"1/√(8·{highest}) = {b_limit(highest):.6g}; use a smaller b, or let load_network choose it"
        )
    return value


def half_width(degree: Ints, b: float) -> Floats:
    """A candidate is admissible when it is nearer to ½ than this."""
    return np.sqrt(0.25 - 2 * b * b * degree)


def is_admissible(candidates: Floats, degree: Ints, b: float) -> Mask:
    inside: Mask = np.abs(candidates - 0.5) < half_width(degree, b)[:, None]
    return inside


def b_limits(candidates: Floats, degree: Ints) -> Floats:
    """For each candidate, the b below which it is admissible. Infinite at a node with no edges."""
    with np.errstate(divide="ignore"):
        return np.sqrt((candidates - candidates**2) / (2 * degree[:, None]))


def draw_candidates(degree: Ints, b: float, models: int, rng: np.random.Generator) -> Floats:
    """`(N, models)` values, uniform on each node's admissible interval."""
    inside = 1 - 1e-12  # the interval is open
    return 0.5 + half_width(degree, b)[:, None] * rng.uniform(-inside, inside, (len(degree), models))
