"""Awkward small networks, and the exact gains of their closed loops, for the tests of the certificates."""

import numpy as np
from dense import hinf_law, input_matrix

from dmac_gym import Network
from dmac_gym.networks.admissible import automatic_b, b_limit, half_width


def random_multigraph(seed, most_nodes, *, ends=False):
    """Any multigraph, so some have isolated nodes or several parts, with 1 to 3 candidates per node."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, most_nodes + 1)
    source = rng.integers(n, size=rng.integers(1, 2 * n))
    edges = np.stack([source, (source + rng.integers(1, n, len(source))) % n], axis=1)
    degree = np.bincount(edges.ravel(), minlength=n)
    b = automatic_b(degree) if seed % 2 else b_limit(degree.max()) * rng.uniform(0.1, 0.99)
    place = rng.uniform(-1, 1, (n, 3))
    if ends:
        place = np.sign(place) * (1 - 10 ** rng.uniform(-6, 0, place.shape))
    values = 0.5 + half_width(degree, b)[:, None] * place
    return Network(edges, [row[: rng.integers(1, 4)] for row in values], b=b)


def closed_loop(net, a, estimate):
    """x⁺ = Mx + w, and the output (x, u) = Cx."""
    K = hinf_law(net, estimate)
    return np.diag(a) + input_matrix(net) @ K, np.vstack([np.eye(net.n_nodes), K])


def frozen_gain(M, C):
    # M is similar to a symmetric matrix, so its poles are real and the peaks are near 0 and π.
    z = np.exp(1j * np.linspace(0, np.pi, 13))[:, None, None]
    assert np.abs(np.linalg.eigvals(M)).max() < 1
    return np.linalg.svd(C @ np.linalg.inv(z * np.eye(len(M)) - M), compute_uv=False).max()


def switching_gain(net, a, estimates):
    """The gain from rest under the worst w, when the estimate follows `estimates`."""
    n, steps = net.n_nodes, len(estimates)
    response, outputs = np.zeros((n, n * steps)), []
    for t, estimate in enumerate(estimates):
        M, C = closed_loop(net, a, estimate)
        outputs.append(C @ response)
        response = M @ response + np.eye(n, n * steps, n * t)
    return np.linalg.norm(np.vstack(outputs), 2)
