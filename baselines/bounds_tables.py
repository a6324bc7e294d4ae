"""How tight the proved bounds are, and how long they take. Run it on an idle machine."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import typer
from common import Publish, hardware, markdown_table, report, water_network

from dmac_gym import Network, analysis, load_network
from dmac_gym.controllers.fallback import fallback_proof
from dmac_gym.evaluation.benchmark.text import proved_text
from dmac_gym.game.rules import Rules
from dmac_gym.tasks.table import TASKS

# A network, and its candidates if they are not drawn.
CERTIFIED: list[tuple[str, Any]] = [
    *(("tree:31", each) for each in (None, "slow", [0.7, 0.98], [0.95, 0.98])),
    *((each, None) for each in ("Net3", "tree:1000", "grid:32x32", "Net6", "tree:10000")),
]
PROVED_TASKS = ("Mixed-v1", "Delay-v1", "Limit-v1", "Drift-v1")
LARGER = ("tree:31", "Net3", "tree:300")
LAWS = ("robust-lqr", "cautious", "zero", "robust")


def network(name: str, candidates: Any) -> Network:
    return load_network(name if ":" in name else water_network(name), candidates=candidates)


def timed(work: Callable[[], Any]) -> tuple[Any, str]:
    start = time.process_time()
    return work(), f"{time.process_time() - start:.2f} s"


def gains_table() -> str:
    lines, laws = [], ("robust", "minimax", None)
    analysis.bounds("path:2", certify=True)  # so that no time includes the imports
    for name, candidates in CERTIFIED:
        net = network(name, candidates)
        found = [timed(partial(analysis.certified_upper_bound, net, controller=law)) for law in laws]
        fields = [f"{bound / analysis.lower_bound(net):.3f}, {seconds}" for bound, seconds in found]
        lines.append([f"`{name}`", f"{net.n_nodes:,}", str(candidates or "drawn"), *fields])
    table = markdown_table(["network", "nodes", "candidates", '`"robust"`', '`"minimax"`', "`None`"], lines)
    return f"{table}\n\n{hardware()}"


def scores_table() -> str:
    lines = []
    for name, task in [
        *(("tree:7", task) for task in PROVED_TASKS),
        *((each, "Mixed-v1") for each in LARGER),
    ]:
        net = network(name, "slow")
        _, seconds = timed(partial(fallback_proof, net, Rules(**TASKS[task].flaws), exact=True))
        low, high = analysis.score_bounds(net, task=task)
        figures = proved_text(low), f"{math.ceil(1000 * high) / 1000:.3f}"
        lines.append([f"`{name}`", f"`{task}`", *figures, seconds])
    return markdown_table(["network", "task", "`low`", "`high`", "time for `low`"], lines)


def laws_table() -> str:
    lines = []
    for law in LAWS:
        lows = [analysis.score_bounds("tree:7", task=task, controller=law)[0] for task in PROVED_TASKS]
        lines.append([f"`{law}`", *(proved_text(low) if low else "no proof" for low in lows)])
    return markdown_table(["`controller`", *(f"`{task}`" for task in PROVED_TASKS)], lines)


def main(publish: Publish = False) -> None:
    for name, make in {"certificates": gains_table, "score-bounds": scores_table, "laws": laws_table}.items():
        report(make(), "docs/bounds.md", name, publish)


if __name__ == "__main__":
    typer.run(main)
