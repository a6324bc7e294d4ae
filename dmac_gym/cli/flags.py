"""What several commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Annotated

from typer import Argument, Option

from dmac_gym.networks import Network, NetworkSource, load_network

DEFAULT_NETWORK = "tree:31"
NETWORK_HELP = "A file, or a spec: tree:31, random-tree:1000, path:20, ring:20, star:6, grid:10x10."
CONTROLLER_HELP = (
    "zero, hinf, minimax, robust, lqr, learned, learned-noise, a policy file or run folder, "
    "or, running their code, an SB3 .zip or module:attribute."
)
DISTURBANCE_HELP = (
    "noise, step, sine, worst, decoy, flip, none, learned-adversary, an adversary's file, "
    "or a (horizon, nodes) array's .npy."
)

Source = Annotated[str, Argument(metavar="[NETWORK]", help=NETWORK_HELP)]
Candidates = Annotated[
    str | None, Option(metavar="FILE", help="A table: each node's label, then its candidates.")
]
B = Annotated[
    float | None, Option("--b", help="The pipes' gain. By default 0.1, or less if a degree needs it.")
]
Models = Annotated[int, Option(help="Candidates to draw per node, where none are given.")]
NetworkSeed = Annotated[int, Option(help="The seed of drawn candidates and of random graphs.")]
Controller = Annotated[str, Option(metavar="NAME|PATH", help=CONTROLLER_HELP)]
Horizon = Annotated[int, Option(help="Steps in an episode.")]
Seed = Annotated[int, Option(help="The seed of the episodes or the search.")]
Power = Annotated[float, Option(help="The disturbance's mean w² per node and step.")]
Observation = Annotated[str, Option(help="What your own policy sees: local or levels.")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
Jobs = Annotated[int, Option(help="Local processes to use.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="The scheduler of a running Dask cluster.")]


def network_from(
    source: NetworkSource, candidates: str | None, b: float | None, models: int, seed: int
) -> Network:
    return load_network(source, candidates=candidates, b=b, models=models, seed=seed)


@contextmanager
def working(hint: str | None = None) -> Iterator[None]:
    """Keeps what a user's code prints away from the results, and gives `hint` after Ctrl-C."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except KeyboardInterrupt:
        if hint:
            print(f"interrupted: {hint}", file=sys.stderr)
        raise
