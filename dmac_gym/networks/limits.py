"""Sizes past which a network is refused, before anything large is allocated."""

MAX_NODES = 10_000_000
MAX_EDGES = 50_000_000
MAX_CANDIDATES = 100_000_000  # nodes × candidates per node
MAX_FILE_BYTES = 2_000_000_000
MAX_DENSE_ENTRIES = 500_000_000  # of A and B together


def check_size(n_nodes: int, n_edges: int, models: int = 1) -> None:
    for count, limit, what in (
        (n_nodes, MAX_NODES, "nodes"),
        (n_edges, MAX_EDGES, "edges"),
        (n_nodes * models, MAX_CANDIDATES, "candidates in all"),
    ):
        if count > limit:
            raise ValueError(f"the network has {count:,} {what}, above the limit of {limit:,}; use fewer")


def check_file_size(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"the file has {n_bytes:,} bytes, above the limit of {MAX_FILE_BYTES:,}; use a smaller network"
        )
