"""The worst signal for a closed loop that is linear, found from its measured impulse responses.

This is exact however much memory the controller has. For any other controller it is only a guess.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.attack.target import Target, shares_of
from dmac_gym.game.scenario import Scenario, changed, joined
from dmac_gym.theory.iteration import descend

MAX_RESPONSES = 5_000_000  # numbers held; past that, only the nodes that matter most are probed
ITERATIONS = 100


def worst_linear(target: Target, guess: Scenario, copies: int) -> Scenario:
    """It has unit energy, and the leaks of `guess`, whose pushes say where to probe, `copies` at a time."""
    network, horizon = target.network, len(guess.w)
    probes = max(1, MAX_RESPONSES // (horizon * (network.n_nodes + network.n_edges)))
    nodes = np.argsort(-shares_of(guess), kind="stable")[:probes]
    responses = _responses(target, guess, nodes, copies)
    # Padded to twice the horizon, so that the product of spectra is a plain convolution.
    spectrum = np.fft.rfft(responses / (np.linalg.norm(responses) or 1), 2 * horizon, axis=0)
    adjoint = spectrum.conj().swapaxes(1, 2)

    def convolve(kernel: np.ndarray, signal: Floats) -> Floats:
        product = kernel @ np.fft.rfft(signal, 2 * horizon, axis=0)[..., None]
        return np.fft.irfft(product[..., 0], axis=0)[:horizon]

    def minus_gram(w: Floats) -> Floats:
        return -convolve(adjoint, convolve(spectrum, w.reshape(horizon, -1))).ravel()

    size = horizon * len(nodes)
    # The guess may sit on another peak of the response, so the start holds every frequency too.
    start = guess.w[:, nodes].ravel() + np.random.default_rng(0).standard_normal(size) / size**0.5
    _, best = descend(LinearOperator((size, size), minus_gram, dtype=float), np.ones(size), start, ITERATIONS)
    w = np.zeros_like(guess.w)
    w[:, nodes] = best.reshape(horizon, -1) / np.linalg.norm(best)
    return changed(guess, w=w)


def _responses(target: Target, guess: Scenario, nodes: Ints, copies: int) -> Floats:
    """`(T, N + E, probes)`: the levels and flows after one push at each of `nodes`, less those after none."""
    blank, outputs = joined([guess] * copies), []
    for first in range(0, len(nodes) + 1, copies):
        pushed = nodes[first : first + copies]
        blank.w[:] = 0
        blank.w[0, np.arange(len(pushed)), pushed] = (target.energy / len(guess.w)) ** 0.5
        played = target.roll_out(blank)
        outputs.append(np.concatenate([played.x, played.u], axis=2))
    every: Floats = np.concatenate(outputs, axis=1).swapaxes(1, 2)
    return every[..., : len(nodes)] - every[..., len(nodes), None]
