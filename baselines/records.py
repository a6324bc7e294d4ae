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
from dmac_gym.attack.replay import play_alone
from dmac_gym.attack.score_search import played, search_ratio, worst_of
from dmac_gym.attack.target import Rated, Target, together
from dmac_gym.attack.worst_case import make_target
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import CONTROLLERS, FILE, FORMAT, read_records
from dmac_gym.game.scenario import Scenario, changed, from_record, taken, unchecked
from dmac_gym.game.tally import push_limit

EPISODES = suite.adversaries_episodes(suite.standard_network())


def steadiest(target: Target, found: Scenario, rng: np.random.Generator) -> tuple[float, Floats]:
    """The best episode that still holds when it is nudged, and so on another processor; as it is stored."""
    limit = np.nextafter(np.float32(push_limit(target.rules)), np.float32(0))
    w = found.w.astype(np.float32).clip(-limit, limit).astype(float)
    nudged = (changed(found, w=w * (1 + 1e-5 * rng.standard_normal(w.shape))) for _ in range(4))
    best = Rated(np.min([played(target, each).harm for each in nudged], axis=0), changed(found, w=w)).best(1)
    episode = play_alone(target.network, target.rules, target.controller, taken(best.scenario, 0))
    return (1 / episode.score if 1 / episode.score < 1.001 * best.harm[0] else 0.0), episode.scenario.w


def improve(
    records: dict[str, Rated], name: str, draw: int, seed: int, iterations: int | None, more: list[Scenario]
) -> None:
    own = records[name]
    target = make_target(EPISODES.network, name, EPISODES.rules, own.scenario.a[draw], seed=seed)
    every = [taken(each.scenario, k) for each in records.values() for k in range(len(each.harm))]
    known = worst_of(target, every + more, 16)
    found = together(search_ratio(target, iterations, 1, known.scenario), known)
    ratio, pushes = steadiest(target, found.scenario, np.random.default_rng(seed))
    if ratio > own.harm[draw]:
        own.harm[draw], own.scenario.w[:, draw] = ratio, pushes


def write(records: dict[str, Rated], out: Path) -> None:
    header = json.dumps({"format": FORMAT, "benchmark_version": suite.VERSION, "controllers": list(records)})
    ratio, a, w = map(
        np.array, zip(*((harm, each.a, each.w) for harm, each in records.values()), strict=True)
    )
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
    a = EPISODES.first_leaks()
    blank = {
        name: Rated(np.zeros(len(a)), unchecked(a, np.zeros((EPISODES.rules.horizon, *a.shape))))
        for name in CONTROLLERS
    }
    records = read_records(out) if out.exists() else blank
    more = [*map(from_record, json.loads(beaten.read_bytes())["episodes"])] if beaten else []
    with one_blas_thread():
        for done in range(passes):
            for name in controller or CONTROLLERS:
                for draw in range(draws):
                    improve(records, name, draw, (seed + done) * suite.DRAWS + draw, iterations, more)
                    write(records, out)
                print(f"pass {done}, {name}: {records[name].harm.round(2)}", flush=True)


if __name__ == "__main__":
    typer.run(main)
