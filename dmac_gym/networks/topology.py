"""A graph that has no candidates yet: what generators and readers produce."""

from collections.abc import Sequence
from dataclasses import dataclass

from dmac_gym._arrays import Floats, Ints


@dataclass(frozen=True)
class Topology:
    n_nodes: int
    edges: Ints  # (E, 2)
    labels: Sequence[str] | None = None
    positions: Floats | None = None  # (N, 2)
