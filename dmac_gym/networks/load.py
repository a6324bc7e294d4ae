"""One door for every kind of network source."""

from typing import Any, TypeAlias

import numpy as np

from dmac_gym._checks import notify, whole_number
from dmac_gym.networks.admissible import DEFAULT_B, automatic_b, check_b, draw_candidates
from dmac_gym.networks.generators import generate
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.network import Network

NetworkSource: TypeAlias = Any


def load_network(
    source: NetworkSource, *, candidates: Any = None, b: float | None = None, models: int = 2, seed: int = 0
) -> Network:
    if isinstance(source, Network):
        return source
    models = whole_number("models", models, 1)
    # Streams of their own: with default_rng(seed), reset(seed=seed) would pick the true a by these draws.
    graph_rng, candidate_rng = np.random.default_rng(whole_number("seed", seed, 0)).spawn(2)
    graph = generate(source, graph_rng)
    degree = np.bincount(graph.edges.ravel(), minlength=graph.n_nodes)
    if b is None:
        b = automatic_b(degree)
        if b != DEFAULT_B:
            notify(f"using b = {b:.4g} in place of {DEFAULT_B}, because a node has degree {degree.max()}")
    if candidates is None:
        check_size(graph.n_nodes, len(graph.edges), models)
        candidates = draw_candidates(degree, check_b(b, degree), models, candidate_rng)
    return Network(graph.edges, candidates, b=b, labels=graph.labels, positions=graph.positions)
