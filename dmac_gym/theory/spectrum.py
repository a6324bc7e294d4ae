"""The lowest eigenpair of (I − A)² + BBᵀ, which gives the least gain for a known `a`, and the worst push."""

from functools import lru_cache

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym.networks import Network
from dmac_gym.theory.enclosure import Mode, Spectra

REMEMBERED_NODES = 2048


def lowest_mode(network: Network, a: Floats) -> tuple[float, Floats]:
    """The lowest eigenvalue of (I − A)² + BBᵀ, and its unit eigenvector."""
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
