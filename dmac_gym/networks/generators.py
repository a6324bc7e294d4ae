"""Graphs named by a spec such as `tree:31`. The number is always the count of nodes."""

import re
from collections.abc import Callable

import numpy as np

from dmac_gym._support.arrays import Ints
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.topology import Topology

EXAMPLES = {
    "tree": "tree:31",
    "random-tree": "random-tree:1000",
    "path": "path:20",
    "ring": "ring:20",
    "star": "star:6",
    "grid": "grid:10x10",
}

# Each tree is a rule for the parents of nodes 1, 2, ...
_PARENTS: dict[str, Callable[[Ints, np.random.Generator], Ints]] = {
    "tree": lambda child, rng: (child - 1) // 2,
    # Aldous's construction: the shape of a uniformly random labelled tree.
    "random-tree": lambda child, rng: np.minimum(rng.integers(len(child) + 1, size=len(child)), child - 1),
    "path": lambda child, rng: child - 1,
    "star": lambda child, rng: np.zeros_like(child),
}


def is_spec(text: str) -> bool:
    kind, colon, _ = text.partition(":")
    return bool(colon) and kind in EXAMPLES


def generate(spec: str, rng: np.random.Generator) -> Topology:
    kind, _, size = spec.partition(":")
    match = re.fullmatch(r"([0-9]{1,99})x([0-9]{1,99})" if kind == "grid" else r"([0-9]{1,99})", size)
    if not match:
        raise ValueError(f"cannot read the size in {spec!r}; write it like {EXAMPLES[kind]}")
    sizes = [int(group) for group in match.groups()]
    n_nodes = sizes[0] * sizes[1] if kind == "grid" else sizes[0]
    fewest = 3 if kind == "ring" else 2
    if n_nodes < fewest:
        raise ValueError(f"{spec!r} is too small: a {kind} needs at least {fewest} nodes")
    check_size(n_nodes, n_nodes * (2 if kind == "grid" else 1))
    if kind == "grid":
        return _grid(*sizes)
    if kind == "ring":
        return _ring(n_nodes)
    child = np.arange(1, n_nodes)
    return Topology(n_nodes, np.column_stack([_PARENTS[kind](child, rng), child]))


def _ring(n_nodes: int) -> Topology:
    node = np.arange(n_nodes)
    angle = 2 * np.pi * node / n_nodes
    edges = np.column_stack([node, np.roll(node, -1)])
    return Topology(n_nodes, edges, positions=np.column_stack([np.cos(angle), np.sin(angle)]))


def _grid(rows: int, columns: int) -> Topology:
    node = np.arange(rows * columns)
    row, column = np.divmod(node, columns)
    right_and_down = np.column_stack([node, node + 1, node, node + columns]).reshape(-1, 2, 2)
    exists = np.column_stack([column < columns - 1, row < rows - 1])
    return Topology(len(node), right_and_down[exists], positions=np.column_stack([column, -row]) * 1.0)
