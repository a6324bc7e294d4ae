"""The small random networks that the graph policy trains on, so that it fits any."""

import math

import networkx as nx
import numpy as np

from dmac_gym.networks import Network, load_network


def random_network(rng: np.random.Generator, most_nodes: int, least_nodes: int = 0) -> Network:
    """A tree, a grid or a tree with loops. Most have the slow candidates, and some have drawn ones."""
    nodes, seed = int(rng.integers(least_nodes or most_nodes // 4, most_nodes + 1)), int(rng.integers(2**31))
    match rng.choice(["binary", "tree", "loops", "grid"], p=[0.35, 0.25, 0.2, 0.2]):
        case "binary":
            shape = nx.full_rary_tree(2, nodes)
        case "grid":
            shape = nx.grid_2d_graph(rows := math.isqrt(nodes), nodes // rows)
        case kind:
            shape = nx.random_labeled_tree(nodes, seed=seed)
            loops = nodes // 3 if kind == "loops" else 0
            shape.add_edges_from(rng.choice(nodes, 2, replace=False) for _ in range(loops))
    # In a new order, so that a drain may be anywhere.
    shape = nx.relabel_nodes(shape, dict(zip(shape, rng.permutation(len(shape)).tolist(), strict=True)))
    return load_network(shape, candidates="slow" if rng.random() < 0.85 else None, seed=seed)
