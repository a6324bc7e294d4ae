"""One door for every kind of network source."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from dmac_gym._arrays import Floats, Ints
from dmac_gym._checks import notify, whole_number
from dmac_gym._storage import PathLike
from dmac_gym.networks.admissible import DEFAULT_B, automatic_b, check_b, draw_candidates
from dmac_gym.networks.builder import from_networkx
from dmac_gym.networks.candidates import has_items, rows_by_label
from dmac_gym.networks.files import KNOWN_FORMATS, read_network_file
from dmac_gym.networks.files.candidate_table import read_candidate_table
from dmac_gym.networks.files.json_file import read_record
from dmac_gym.networks.files.text import naming
from dmac_gym.networks.generators import EXAMPLES, generate, is_spec
from dmac_gym.networks.labels import label_order
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.network import Network, Rows, candidate_rows, own_labels
from dmac_gym.networks.topology import Topology

if TYPE_CHECKING:
    import networkx as nx

NetworkSource: TypeAlias = Union[Network, "nx.Graph[Any]", PathLike, dict[str, Any]]
Candidates: TypeAlias = Rows | Mapping[Any, float | Sequence[float] | Floats] | PathLike

_KNOWN_SOURCES = f"a spec ({', '.join(EXAMPLES.values())}) or a file ({KNOWN_FORMATS})"


def load_network(
    source: NetworkSource,
    *,
    candidates: Candidates | None = None,
    b: float | None = None,
    models: int = 2,
    seed: int = 0,
) -> Network:
    """Make a `Network` from a spec, a file or a graph.

    Args:
        source: a spec such as `"tree:31"`; the path of an edge list or of a GraphML, GML, JSON or EPANET
            file; a networkx graph; or a `Network`. A `Network`, saved or not, keeps its own candidates and
            `b` unless others are given.
        candidates: one row of values per node, a mapping from label to values, or the path of a table whose
            rows are a label and its values. By default they are drawn from each node's admissible interval.
        b: the gain of every edge. By default `min(0.1, 0.9/√(8 d_max))`.
        models: how many candidates to draw for each node.
        seed: fixes the drawn candidates and the shape of a `random-tree`.

    Raises:
        FileNotFoundError: a named file does not exist.
        ValueError: anything else is wrong with the input.

    >>> load_network("path:3", candidates={0: [0.3, 0.7], 1: [0.5], 2: [0.2, 0.4]}).n_candidates.tolist()
    [2, 1, 2]
    """
    models = whole_number("models", models, 1)
    # Streams of their own: with default_rng(seed), reset(seed=seed) would pick the true a by these draws.
    graph_rng, candidate_rng = np.random.default_rng(whole_number("seed", seed, 0)).spawn(2)
    graph = _read(source, graph_rng)
    if isinstance(graph, Network):
        if candidates is None and (models, seed) != (2, 0):
            notify("this network has its own candidates, so models and seed are not used")
        if candidates is None and b is None:
            return graph
        candidates = candidate_rows(graph) if candidates is None else candidates
        b = graph.b if b is None else b
        graph = Topology(graph.n_nodes, graph.edges, own_labels(graph), graph.positions)
    degree = np.bincount(graph.edges.ravel(), minlength=graph.n_nodes)
    if b is None:
        b = automatic_b(degree)
        if b != DEFAULT_B:
            notify(f"using b = {b:.4g} in place of {DEFAULT_B}, because a node has degree {degree.max()}")
    b = check_b(b, degree)
    if candidates is None:
        candidates = _draw(graph, degree, b, models, candidate_rng)
    if isinstance(candidates, str | os.PathLike):
        with naming(candidates):
            return _assemble(graph, read_candidate_table(candidates, _labels(graph)), b)
    if hasattr(candidates, "iloc"):  # pandas, whose index NumPy would drop
        raise ValueError(
            "candidates is a pandas table, whose order may not be the nodes'; "
            "give table.T.to_dict('list') to match by label, or table.to_numpy() to match by position"
        )
    if isinstance(candidates, Mapping):
        candidates = rows_by_label((("candidates", *item) for item in candidates.items()), _labels(graph))
    return _assemble(graph, candidates, b)


def _read(source: NetworkSource, rng: np.random.Generator) -> Network | Topology:
    if isinstance(source, Network):
        return source
    if isinstance(source, str) and is_spec(source):
        return generate(source, rng)
    if isinstance(source, str | os.PathLike):
        try:
            return read_network_file(source)
        except FileNotFoundError:
            if isinstance(source, str) and re.fullmatch(r"[\w-]{2,}:[^./\\]*", source):
                raise ValueError(f"unknown spec {source!r}; give {_KNOWN_SOURCES}") from None
            raise FileNotFoundError(
                f"there is no file {os.fspath(source)!r}; give {_KNOWN_SOURCES}"
            ) from None
    if isinstance(source, dict):
        return read_record(source, "the record")
    # Whoever holds a graph has imported networkx already.
    if "networkx" in sys.modules and isinstance(source, sys.modules["networkx"].Graph):
        return from_networkx(source)
    raise ValueError(
        f"cannot make a network from a {type(source).__name__}; "
        f"give a Network, a networkx graph, {_KNOWN_SOURCES}"
    )


def _draw(graph: Topology, degree: Ints, b: float, models: int, rng: np.random.Generator) -> Floats:
    check_size(graph.n_nodes, len(graph.edges), models)
    # Drawn in the order of the labels, because formats differ in their order of the nodes.
    order = slice(None) if graph.labels is None else label_order(graph.labels)
    drawn = np.empty((graph.n_nodes, models))
    drawn[order] = draw_candidates(degree[order], b, models, rng)
    return drawn


def _labels(graph: Topology) -> Sequence[str]:
    return graph.labels or [str(node) for node in range(graph.n_nodes)]


def _assemble(graph: Topology, rows: Rows, b: float) -> Network:
    if has_items(rows) and len(rows) != graph.n_nodes:
        raise ValueError(f"candidates has {len(rows):,} rows for {graph.n_nodes:,} nodes; give one per node")
    return Network(graph.edges, rows, b=b, labels=graph.labels, positions=graph.positions)
