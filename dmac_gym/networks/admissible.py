"""A candidate a is admissible at a node of degree d if a² + 2b²d < a, which the paper's proofs need."""

import math

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import finite_number, notify

DEFAULT_B = 0.1


def b_limit(max_degree: int) -> float:
    """From this b on, no candidate is admissible at a node of that degree."""
    return 1 / math.sqrt(8 * max_degree)


def automatic_b(degree: Ints) -> float:
    return min(DEFAULT_B, 0.9 / math.sqrt(8 * int(degree.max())))


def choose_b(
    degree: Ints, candidates: Floats | None = None, own: float | None = None, *, quiet: bool = False
) -> float:
    """The network's own b or the default, lowered as far as the degrees and the candidates need."""
    usual, b = own or DEFAULT_B, own or automatic_b(degree)
    reason = f"a node has degree {degree.max()}"
    # No b admits a value outside (0, 1), which `Network` refuses.
    if candidates is not None and 0 < candidates.min() <= candidates.max() < 1:  # noqa: SIM102
        if not is_admissible(candidates, degree, b).all():
            limits = b_limits(candidates, degree)
            node, column = np.unravel_index(limits.argmin(), limits.shape)
            b = 0.9 * float(limits.min())
            reason = f"a node of degree {degree[node]} has the candidate {candidates[node, column]:g}"
    if b != usual and not quiet:
        notify(f"using b = {b:.4g} in place of {usual:.4g}, because {reason}")
    return b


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
