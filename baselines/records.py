"""Searches for the records of the adversaries' benchmark: each controller's worst episode on each draw.

Each pass runs a whole attack for each of the 16 draws, which also starts from the best episodes known against
any controller. A pass takes about 45 minutes on one core, nearly all of it for mpc and learned-graph.
It only ever raises a record. A change to released records needs a new version of the benchmark.
"""

import json
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from dmac_gym._support.arrays import Floats
from dmac_gym._support.storage import atomic_file
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.attack.score_search import Pushed, joined, played, search_ratio, worst_alone
from dmac_gym.attack.target import Target
from dmac_gym.attack.worst_case import make_target
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS, FILE, FORMAT, read_records
from dmac_gym.game.tally import push_limit

EPISODES = suite.adversaries_episodes(suite.standard_network())


def steadiest(target: Target, found: Pushed, rng: np.random.Generator) -> tuple[float, Floats]:
    """The best episode that still holds when it is nudged, and so on another processor; as it is stored."""
    limit = np.nextafter(np.float32(push_limit(target.rules)), np.float32(0))
    w = found.w.astype(np.float32).clip(-limit, limit).astype(float)
    nudged = [played(target, found.a, w * (1 + 1e-5 * rng.standard_normal(w.shape))).ratio for _ in range(4)]
    best = Pushed(np.min(nudged, axis=0), found.a, w).best(1)
    ratio, _, _, pushes = worst_alone(target, best)
    return (ratio if ratio < 1.001 * best.ratio[0] else 0.0), pushes


def improve(
    records: dict[str, Pushed], name: str, draw: int, seed: int, iterations: int | None, more: Pushed | None
) -> None:
    own = records[name]
    target = make_target(EPISODES.network, name, EPISODES.rules, own.a[draw])
    w = joined(*records.values(), *([more] if more else [])).w
    known = played(target, np.tile(own.a[draw], (w.shape[1], 1)), w).best(16)
    found = joined(search_ratio(target, seed, iterations, known=known), known)
    ratio, pushes = steadiest(target, found, np.random.default_rng(seed))
    if ratio > own.ratio[draw]:
        own.ratio[draw], own.w[:, draw] = ratio, pushes


def write(records: dict[str, Pushed], out: Path) -> None:
    header = json.dumps({"format": FORMAT, "benchmark_version": suite.VERSION, "controllers": list(records)})
    ratio, a, w = map(np.array, zip(*records.values(), strict=True))
    with atomic_file(out) as file:
        np.savez_compressed(
            file, header=np.frombuffer(header.encode(), np.uint8), ratio=ratio, a=a[0], w=w.astype(np.float32)
        )


def main(
    controller: Annotated[list[str] | None, typer.Option(help="Only these controllers.")] = None,
    passes: int = 1,
    seed: int = 0,
    iterations: int | None = None,
    draws: int = suite.DRAWS,
    beaten: Annotated[
        Path | None, typer.Option(help="A benchmark's beaten-records.json, to start from.")
    ] = None,
    out: Path = FILE,
) -> None:
    a, more = EPISODES.first_leaks(), None
    blank = {
        name: Pushed(np.zeros(len(a)), a, np.zeros((EPISODES.rules.horizon, *a.shape)))
        for name in CONTROLLERS
    }
    records = read_records(out) if out.exists() else blank
    if beaten:
        episodes = json.loads(beaten.read_text())["episodes"]
        more = joined(
            *(Pushed(np.zeros(1), np.array([each["a"]]), np.array(each["w"])[:, None]) for each in episodes)
        )
    with one_blas_thread():
        for done in range(passes):
            for name in controller or CONTROLLERS:
                for draw in range(draws):
                    improve(records, name, draw, (seed + done) * suite.DRAWS + draw, iterations, more)
                    write(records, out)
                print(f"pass {done}, {name}: {records[name].ratio.round(2)}", flush=True)


if __name__ == "__main__":
    typer.run(main)
