"""`Network`, the immutable description of the plant: its tanks, pipes and candidates."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import float_array, notify, require_finite
from dmac_gym._support.memory import require_memory
from dmac_gym._support.storage import PathLike, write_text
from dmac_gym.networks.admissible import DEFAULT_B, b_limits, check_b, half_width, is_admissible
from dmac_gym.networks.limits import MAX_DENSE_ENTRIES, check_file_size, check_size
from dmac_gym.networks.matching import in_node_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Rows: TypeAlias = Floats | Sequence[Sequence[float]] | Sequence[Floats]

BLURRED_LEAK = 3e-6  # float32 rounds a by up to 3e-8, which is over 1% of any 1 − a below this
LEAK_ROUNDING = 1e-7  # a given `a` that is this near a candidate is taken for it
FORMAT = 1  # of a saved network, which holds the arguments of `Network` as JSON
KIND = "dmac-gym network"
SIGNATURE = f'{{\n"kind": "{KIND}"'  # how every saved file starts


class Network:
    """Tanks joined by pipes, with the values that each tank's `a` may take. Immutable.

    Args:
        edges: `(E, 2)` node indices. A positive flow on `(s, t)` moves material from `s` to `t`.
        candidates: one row per node of the values that its `a`, the share of its level that it keeps each
            step, may take. Rows may differ in length.
        b: how much a flow of 1 moves in a step, in every pipe.
        labels: one name per node, kept as text. By default the node's index.
        positions: `(N, 2)` coordinates, used only for pictures.

    >>> Network([(0, 1), (1, 2)], [[0.3, 0.7], [0.5], [0.2, 0.4]], labels=["Lund", "Dalby", "Eslöv"])
    Network(nodes=3, edges=2, models=2, b=0.1)
    """

    edges: Ints
    candidates: Floats  # (N, M); a short row repeats its last value
    n_candidates: Ints  # (N,)
    degree: Ints  # (N,); parallel edges each count
    b: float
    positions: Floats | None
    _labels: tuple[str, ...] | None

    def __init__(
        self,
        edges: ArrayLike,
        candidates: Rows,
        *,
        b: float = DEFAULT_B,
        labels: Iterable[object] | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        fields: dict[str, Any] = {}
        fields["candidates"], fields["n_candidates"] = pad_rows(candidates)
        n_nodes = len(fields["candidates"])
        fields["edges"] = _check_edges(edges, n_nodes)
        fields["degree"] = np.bincount(fields["edges"].ravel(), minlength=n_nodes)
        fields["b"] = check_b(b, fields["degree"])
        fields["positions"] = None if positions is None else _check_positions(positions, n_nodes)
        fields["_labels"] = None if labels is None else _check_labels(labels, n_nodes)
        self.__setstate__(fields)
        self._check_admissible()
        if (highest := self.candidates.max()) > 1 - BLURRED_LEAK:
            notify(
                f"the candidate {highest} leaks too little to show in a float32 observation; "
                "a policy of your own should take it from network.candidates, as minimax does"
            )

    @property
    def n_nodes(self) -> int:
        return len(self.candidates)

    @property
    def n_edges(self) -> int:
        return len(self.edges)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return self._labels or tuple(map(str, range(self.n_nodes)))

    @cached_property
    def lowest(self) -> Floats:
        """Each node's lowest candidate."""
        return _read_only(self.candidates.min(axis=1))

    @cached_property
    def highest(self) -> Floats:
        """Each node's highest candidate."""
        return _read_only(self.candidates.max(axis=1))

    @property
    def input_matrix(self) -> "csr_array":
        """B, as a new sparse `(N, E)` array: −b at an edge's source and +b at its target."""
        from scipy.sparse import csc_array

        entries, starts = np.tile([-self.b, self.b], self.n_edges), np.arange(self.n_edges + 1) * 2
        return csc_array((entries, self.edges.ravel(), starts), shape=(self.n_nodes, self.n_edges)).tocsr()

    def matrices(self, a: ArrayLike) -> tuple[Floats, Floats]:
        """The dense `(A, B)` of the plant `x⁺ = A x + B u + w`, as python-control and SciPy take them.

        Args:
            a: `(N,)`, the share that each node keeps: an episode's true values, `lowest`, `highest`, or
                any others.

        >>> A, B = Network([(0, 1)], [[0.3, 0.7], [0.5]]).matrices([0.7, 0.5])
        >>> A.tolist(), B.tolist()
        ([[0.7, 0.0], [0.0, 0.5]], [[-0.1], [0.1]])
        """
        require_finite("a", values := _one_per_node(self, a))
        if (entries := self.n_nodes * (self.n_nodes + self.n_edges)) > MAX_DENSE_ENTRIES:
            raise ValueError(f"A and B would take {8e-9 * entries:,.0f} GB; use the sparse input_matrix")
        require_memory(8 * entries, "making A and B dense", "use the sparse input_matrix")
        return np.diag(values), self.input_matrix.toarray()

    def save(self, path: PathLike) -> None:
        """Write versioned JSON that `load_network` reads back exactly.

        Args:
            path: the file, of any name. It is replaced only once the new one is complete.

        >>> import tempfile, dmac_gym
        >>> network = dmac_gym.load_network("ring:5")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     network.save(f"{folder}/plant.json")
        ...     dmac_gym.load_network(f"{folder}/plant.json") == network
        True
        """
        # Each field is encoded before the next is made into lists, so that less memory is needed.
        lines = [f'"{key}": {json.dumps(value, separators=(",", ":"))}' for key, value in _fields(self)]
        text = "{\n" + ",\n".join(lines) + "\n}\n"
        check_file_size(len(text))
        write_text(path, text)

    def _check_admissible(self) -> None:
        width = half_width(self.degree, self.b)
        refused = ~is_admissible(self.candidates, self.degree, self.b)
        if refused.any():
            node, column = np.argwhere(refused)[0]
            value, degree = self.candidates[node, column], self.degree[node]
            remedy = "a is the share kept each step, so choose a value inside it"
            if 0 < self.candidates.min() <= self.candidates.max() < 1:
                remedy += f", or a b below {b_limits(self.candidates, self.degree).min():.6g}"
            raise ValueError(
                f"candidate {value} of {node_name(self, node)} is not admissible: with degree {degree} and "
                f"b = {self.b:g} its interval is ({0.5 - width[node]:.6g}, {0.5 + width[node]:.6g}); {remedy}"
            )

    @cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.b, self.n_edges, self.candidates.shape)).encode())
        for array in (self.edges, self.candidates, self.n_candidates):
            digest.update(array.data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return NotImplemented
        return self is other or (
            self._fingerprint == other._fingerprint
            and (self._labels == other._labels or self.labels == other.labels)
            and np.array_equal(np.asarray(self.positions), np.asarray(other.positions))
        )

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"a Network is immutable; make a new one to change {name}")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        # Without its caches, a network's pickle is the same before and after it is used.
        return {name: vars(self)[name] for name in Network.__annotations__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled arrays come back writable.
        vars(self).update({k: _read_only(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        models = self.candidates.shape[1]
        return f"Network(nodes={self.n_nodes}, edges={self.n_edges}, models={models}, b={self.b:g})"


def to_record(network: Network) -> dict[str, Any]:
    """The network as plain JSON data, in the saved format. `load_network` takes it back."""
    return dict(_fields(network))


def _fields(network: Network) -> Iterator[tuple[str, object]]:
    yield from {"kind": KIND, "format": FORMAT, "b": network.b}.items()
    yield "edges", network.edges.tolist()
    yield "candidates", candidate_rows(network)
    yield "labels", None if network._labels is None else list(network._labels)
    yield "positions", None if network.positions is None else network.positions.tolist()


def fingerprint(network: Network) -> str:
    """A digest of all that the dynamics depend on."""
    return network._fingerprint


def own_labels(network: Network) -> tuple[str, ...] | None:
    """The labels that were given, or None where nodes go by their indices."""
    return network._labels


def candidate_rows(network: Network) -> list[list[float]]:
    """Each node's candidates, without the padding."""
    rows: list[list[float]] = network.candidates.tolist()
    for row, count in zip(rows, network.n_candidates.tolist(), strict=True):
        del row[count:]
    return rows


def node_name(network: Network, node: int) -> str:
    return f"node {node}" if network._labels is None else f"node {node} ({network._labels[node]!r})"


def per_node(network: Network, name: str, values: Any) -> Floats:
    """A user's values as a new array, with the nodes along its last axis. Labels among them are matched."""
    if isinstance(values, list | tuple) and any(hasattr(row, "items") or np.ma.isMA(row) for row in values):
        values = [per_node(network, name, row) for row in values]
    elif isinstance(values, Mapping) or hasattr(values, "iloc"):
        values = in_node_order(name, values, network.labels)
    return float_array(name, values)


def _one_per_node(network: Network, a: ArrayLike, *, batch: bool = False) -> Floats:
    values = per_node(network, "a", a)
    if values.shape[batch:] != (network.n_nodes,):
        raise ValueError(f"a has shape {values.shape}; give one value per node, shape ({network.n_nodes},)")
    return values


def nearest_candidates(network: Network, a: Floats) -> Floats:
    """For each value in `a`, `(..., N)`, the candidate of its node that is nearest to it."""
    nearest = np.abs(network.candidates - a[..., None]).argmin(axis=-1)
    return np.asarray(network.candidates[np.arange(network.n_nodes), nearest])


def check_leaks(network: Network, a: ArrayLike, *, batch: bool = False) -> Floats:
    """`a`, `(N,)` or in a batch `(K, N)`. A value within float32 rounding of a candidate becomes that one."""
    values = _one_per_node(network, a, batch=batch)
    nearest = nearest_candidates(network, values)
    values = np.where(np.abs(nearest - values) <= LEAK_ROUNDING, nearest, values)
    if (outside := ~((network.lowest <= values) & (values <= network.highest))).any():
        node = np.argwhere(outside)[0, -1]
        raise ValueError(
            f"a = {values[outside][0]} is outside the candidates of {node_name(network, node)}; "
            f"give a value from {network.lowest[node]} to {network.highest[node]}"
        )
    return values


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def pad_rows(candidates: Rows) -> tuple[Floats, Ints]:
    """The rows as one array, in which a short row repeats its last value, and each row's own length."""
    try:
        if isinstance(candidates, np.ndarray) and candidates.ndim == 2:
            counts = np.full(len(candidates), candidates.shape[1])
        else:
            counts = np.array([len(row) for row in candidates], dtype=np.int64)
    except TypeError:
        raise ValueError(
            f"candidates must be one row of values per node, like [[0.3, 0.7], ...], not {candidates!r:.80}"
        ) from None
    if not len(counts):
        raise ValueError("candidates is empty; give one row of values per node")
    if not counts.all():
        raise ValueError(f"node {counts.argmin()} has no candidates; give it at least one")
    width = int(counts.max())
    check_size(len(counts), 0, width)
    if counts.min() < width:
        candidates = [row + row[-1:] * (width - len(row)) for row in map(list, candidates)]
    padded = float_array("candidates", candidates)
    if padded.ndim != 2:
        raise ValueError(f"candidates has shape {padded.shape}; give one row of values per node")
    return padded, counts


def _check_edges(edges: ArrayLike, n_nodes: int) -> Ints:
    values = float_array("edges", edges)
    if not values.size:
        raise ValueError("the network has no edges, so there is nothing to control; give at least one")
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"edges has shape {values.shape}; give (E, 2) pairs of node indices")
    check_size(n_nodes, len(values))
    unknown = ~((values >= 0) & (values < n_nodes) & (values == np.floor(values)))
    if unknown.any():
        edge, end = np.argwhere(unknown)[0]
        raise ValueError(
            f"edge {edge} names node {values[edge, end]:g}, but candidates has {n_nodes} rows; "
            f"use whole indices from 0 to {n_nodes - 1}"
        )
    pairs = values.astype(np.int64)
    loops = np.flatnonzero(pairs[:, 0] == pairs[:, 1])
    if len(loops):
        raise ValueError(
            f"edge {loops[0]} is a self-loop at node {pairs[loops[0], 0]}, which moves nothing; remove it"
        )
    return pairs


def _check_labels(labels: Iterable[object], n_nodes: int) -> tuple[str, ...]:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise ValueError(f"labels must be a list with one name per node, not {labels!r:.80}")
    names = tuple(map(str, labels))
    if len(names) != n_nodes:
        raise ValueError(f"there are {len(names)} labels for {n_nodes} nodes; give one per node")
    if len(set(names)) < n_nodes:
        repeated = Counter(names).most_common(1)[0][0]
        raise ValueError(f"the label {repeated!r} names more than one node; give each its own")
    return names


def _check_positions(positions: ArrayLike, n_nodes: int) -> Floats:
    points = float_array("positions", positions)
    if points.shape != (n_nodes, 2):
        raise ValueError(f"positions has shape {points.shape}; give ({n_nodes}, 2) coordinates")
    require_finite("positions", points)
    return points
