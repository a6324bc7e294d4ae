"""Sizes past which a network is refused, before anything large is allocated."""

from dmac_gym._support.memory import require_memory

MAX_NODES = 10_000_000
MAX_EDGES = 50_000_000
MAX_CANDIDATES = 100_000_000  # nodes × candidates per node
MAX_FILE_BYTES = 2_000_000_000
MAX_DENSE_ENTRIES = 500_000_000  # of A and B together

# The memory that reading takes at its peak, in bytes, as measured on trees.
_PER_NODE, _PER_EDGE, _PER_CANDIDATE, _PER_ROW = 25, 65, 25, 220
_PER_FILE_BYTE = {".npy": 3, ".mtx": 10, ".graphml": 16, ".xml": 16, ".gml": 18}
_PER_TEXT_BYTE = 6


def check_size(n_nodes: int, n_edges: int, models: int = 1) -> None:
    for count, limit, what in (
        (n_nodes, MAX_NODES, "nodes"),
        (n_edges, MAX_EDGES, "edges"),
        (n_nodes * models, MAX_CANDIDATES, "candidates in all"),
    ):
        if count > limit:
            raise ValueError(f"the network has {count:,} {what}, above the limit of {limit:,}; use fewer")
    need = n_nodes * (_PER_NODE + _PER_CANDIDATE * models) + n_edges * _PER_EDGE
    require_memory(need, f"a network of {n_nodes:,} nodes", "use a smaller one")


def check_reading(suffix: str, n_bytes: int, n_rows: int) -> None:
    """Refuse a file that is too large to read. `n_rows` counts a table's lines, and is otherwise 0."""
    if n_rows > MAX_EDGES + 100:  # some may be titles
        raise ValueError(f"it has more lines than the limit of {MAX_EDGES:,} edges; use a smaller network")
    need = n_bytes * _PER_FILE_BYTE.get(suffix, _PER_TEXT_BYTE) + n_rows * _PER_ROW
    require_memory(need, "reading it", "use a smaller file")


def check_file_size(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"the file has {n_bytes:,} bytes, above the limit of {MAX_FILE_BYTES:,}; use a smaller network"
        )
