"""`load_network`, which makes a `Network` from any kind of source and gives it candidates and b."""

import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias, Union, cast

import numpy as np
from numpy.typing import NDArray

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import Usual, float_array, notify, one_of, whole_number
from dmac_gym._support.storage import PathLike
from dmac_gym.networks.admissible import check_b, choose_b, draw_candidates
from dmac_gym.networks.labels import label_order
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.matching import candidates_by_label, has_items
from dmac_gym.networks.network import Network, Rows, candidate_rows, own_labels, pad_rows
from dmac_gym.networks.readers import read_source
from dmac_gym.networks.readers.tables import Layout, read_candidates
from dmac_gym.networks.text import naming
from dmac_gym.networks.topology import TWO_WAY, Topology

if TYPE_CHECKING:
    import networkx as nx
    from pandas import DataFrame
    from scipy.sparse import sparray
    from torch import Tensor

NetworkSource: TypeAlias = Union[
    Network, PathLike, "nx.Graph[Any]", NDArray[Any], "sparray", "Tensor", "DataFrame", dict[str, Any]
]
Candidates: TypeAlias = Rows | Sequence[float] | Mapping[Any, float | Sequence[float] | Floats] | PathLike

SLOW = "slow"
_DRAIN, _STORE = (0.3, 0.7), (0.7, 0.98)  # the "slow" candidates of every third node, and of the others


def load_network(
    source: NetworkSource,
    *,
    candidates: Candidates | None = None,
    b: float | None = None,
    models: int = 2,
    seed: int = 0,
    columns: Sequence[str] | Sequence[int] | None = None,
    two_way: str | None = None,
    matrix: str | None = None,
) -> Network:
    """Make a `Network` from a spec, a file, a graph or a matrix.

    `columns`, `two_way` and `matrix` are needed only where the source leaves a doubt. It is then refused,
    and the error names the option.

    Args:
        source: a spec such as `"tree:31"`; the path of an edge list, a matrix, or a GraphML, GML, JSON or
            EPANET file; a networkx graph or PyTorch Geometric's `Data`; a NumPy, SciPy or torch array, which
            may be a `(2, E)` `edge_index`; a pandas frame; or a `Network`. A `Network`, saved or not, keeps
            its own candidates and `b` unless others are given.
        candidates: the values that a node's `a` may take, where `a` is the share of its level that it
            keeps each step, not the share that leaks. Give one list for every node, one row per node, a
            mapping or a frame from label to values, or the path of a table with a label in each row.
            `"slow"` gives every third node {0.3, 0.7} and the others {0.7, 0.98}. By default they are
            drawn from each node's admissible interval.
        b: the gain of every edge. By default 0.1, or less where a degree or a candidate needs it.
        models: how many candidates to draw for each node.
        seed: fixes the drawn candidates and the shape of a `random-tree`.
        columns: the two ends in an edge list, as names such as `("fbus", "tbus")` or places counted from 0.
        two_way: whether two opposite edges are one pipe (`"merge"`) or two (`"keep"`).
        matrix: `"adjacency"`, `"incidence"` or `"laplacian"`.

    Raises:
        FileNotFoundError: a named file does not exist.
        ValueError: anything else is wrong with the input.

    >>> load_network("path:3", candidates={0: [0.3, 0.7], 1: [0.5], 2: [0.2, 0.4]}).n_candidates.tolist()
    [2, 1, 2]
    >>> load_network(np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]), candidates=[0.6, 0.9]).edges.tolist()
    [[0, 1], [1, 2]]
    """
    models = whole_number("models", models, 1)
    two_way = None if two_way is None else one_of("two_way", two_way, TWO_WAY)
    # Spawned generators keep these draws independent of those by which reset(seed=seed) picks the true a.
    graph_rng, candidate_rng = np.random.default_rng(whole_number("seed", seed, 0)).spawn(2)
    graph = read_source(source, Layout.checked(columns, matrix), two_way, graph_rng)
    own_b = None
    if isinstance(graph, Network):
        candidates = None if isinstance(candidates, Usual) else candidates
        if candidates is None and (models, seed) != (2, 0):
            notify("this network has its own candidates, so models and seed are not used")
        if two_way == "merge":
            notify("this network's edges are settled, so two_way is not used")
        if candidates is None and b is None:
            return graph
        candidates, own_b = candidate_rows(graph) if candidates is None else candidates, graph.b
        graph = Topology(graph.n_nodes, graph.edges, own_labels(graph), graph.positions)
    degree = np.bincount(graph.edges.ravel(), minlength=graph.n_nodes)
    b = None if b is None else check_b(b, degree)
    if candidates is None:
        b = b or choose_b(degree)
        check_size(graph.n_nodes, len(graph.edges), models)
        order = _label_order(graph)
        candidates = draw_candidates(degree[order], b, models, candidate_rng)[order.argsort()]
    elif isinstance(candidates, str) and candidates == SLOW:
        candidates = np.where(_label_order(graph).argsort()[:, None] % 3 == 0, _DRAIN, _STORE)
        b = b or choose_b(degree, candidates, own_b, quiet=True)
    with naming(candidates) if isinstance(candidates, str | os.PathLike) else nullcontext():
        rows = _rows(candidates, graph)
        b = b or choose_b(degree, pad_rows(rows)[0], own_b)
        return Network(graph.edges, rows, b=b, labels=graph.labels, positions=graph.positions)


def load_with_default(source: NetworkSource, default: str | None, **options: Any) -> Network:
    """As `load_network`, but a source with no candidates of its own gets the `default` ones.

    `models` asks for drawn candidates instead, and so does a default of None.
    """
    given = {name: value for name, value in options.items() if value is not None}
    if default is not None and "models" not in given:
        given.setdefault("candidates", Usual(default))
    return load_network(source, **given)


def _label_order(graph: Topology) -> Ints:
    """The nodes sorted by label. Candidates are drawn in this order, so every file format gets the same."""
    return np.arange(graph.n_nodes) if graph.labels is None else label_order(graph.labels)


def _rows(candidates: Any, graph: Topology) -> Rows:
    """The candidates, in any of their forms, as one row per node."""
    if isinstance(candidates, str | os.PathLike) or hasattr(candidates, "items"):
        labels, names = graph.labels or [str(node) for node in range(graph.n_nodes)], graph.names or ()
        if isinstance(candidates, str | os.PathLike):
            return read_candidates(candidates, labels, names)
        items = candidates.items()  # of a mapping or a pandas Series
        if hasattr(candidates, "iterrows"):  # a frame, which fills a short row with NaN
            items = [(label, row.dropna().tolist()) for label, row in candidates.iterrows()]
        return candidates_by_label([("candidates", key, row) for key, row in items], labels, names)
    if has_items(candidates) and all(isinstance(value, numbers.Real) for value in candidates):
        check_size(graph.n_nodes, len(graph.edges), len(candidates))
        if len(candidates) == graph.n_nodes > 2:
            notify(
                "every node gets all these candidates; to give each its own, write rows: [[0.3], [0.5], ...]"
            )
        return np.tile(float_array("candidates", candidates), (graph.n_nodes, 1))
    if has_items(candidates) and len(candidates) != graph.n_nodes:
        raise ValueError(
            f"candidates has {len(candidates):,} rows for {graph.n_nodes:,} nodes; give one per node"
        )
    return cast(Rows, candidates)
