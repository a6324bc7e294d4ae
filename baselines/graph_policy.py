"""`learned-graph` away from its training, and its recipe with and without the adversary. It resumes."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import typer
from common import ROOT, Publish, markdown_table, report, water_network

from dmac_gym import Network, analysis, benchmark, compare, load_network
from dmac_gym._storage import make_folder, write_text
from dmac_gym.learning import TrainingOptions, train

OUT = ROOT / "runs" / "graph-policy"
ELSEWHERE = {"grid:10x10": 16, "random-tree:1000": 2, "Net3": 16}  # with the episodes of each disturbance
ATTACKED = ("tree:7", "grid:3x3", "random-tree:12")
ITERATIONS = {400: 12, 1600: 8}  # of the attack, by its steps: far fewer than its default
LONG = 16_000


def slow(name: str) -> Network:
    return load_network(water_network(name) if name == "Net3" else name, candidates="slow")


def kept(name: str, measure: Callable[[], list[float]]) -> list[float]:
    path = make_folder(OUT) / f"{name.replace(':', '-')}.json"
    if not path.exists():
        write_text(path, json.dumps({"format": 1, "figures": measure()}))
    figures: list[float] = json.loads(path.read_text())["figures"]
    return figures


def attacked(source: str | Path, network: str, steps: int) -> list[float]:
    found = analysis.attack(slow(network), source, horizon=steps, iterations=ITERATIONS[steps])
    return [found.gain / analysis.lower_bound(slow(network))]


def mixed_scores(network: str) -> list[float]:
    """A score as the benchmark has it, from fewer episodes: each is a `compare` of its own."""
    field, ratios, loaded = ["learned-graph", "mpc", "damped", "hindsight"], [], slow(network)
    for seed in range(ELSEWHERE[network]):
        rows = compare(loaded, field, task="Mixed-v1", episodes=1, seed=seed).rows
        ratios += np.reshape([row.cost_over_optimum for row in rows], (3, len(field)))[:, :-1].tolist()
    scores: list[float] = (1 / np.mean(ratios, axis=0)).tolist()
    return scores


def long_episode(network: str) -> list[float]:
    """The optimum ÷ the cost under three disturbances; and the gain ÷ the lower bound under `worst`."""
    loaded, field = slow(network), ["learned-graph", "hindsight"]
    rows = compare(loaded, field, ["noise", "step", "sine", "worst"], episodes=8, horizon=LONG).rows[::2]
    figures: list[float] = [1 / (row.cost_over_optimum or np.inf) for row in rows[:3]]
    return [*figures, (rows[3].gain or np.inf) / analysis.lower_bound(loaded)]


def recipe(role: str, seed: int) -> list[float]:
    folder = OUT / f"{role}-{seed}"
    train(TrainingOptions(role, view="graph", seed=seed), folder, resume=(folder / "checkpoint.pt").exists())
    return [benchmark(folder).score, *attacked(folder, "tree:7", 400)]


def main(publish: Publish = False) -> None:
    def text(figures: list[float]) -> list[str]:
        return [f"{figure:.3f}" for figure in figures]

    lines = [[f"`{name}`", *text(kept(f"mixed-{name}", partial(mixed_scores, name)))] for name in ELSEWHERE]
    table = markdown_table(["score on `Mixed`", "`learned-graph`", "`mpc`", "`damped`"], lines)
    report(table, "docs/results.md", "graph-transfer", publish)

    lines = []
    for name in ATTACKED:
        gains = [
            kept(f"attack-{name}-{n}", partial(attacked, "learned-graph", name, n))[0] for n in ITERATIONS
        ]
        *scores, steady = kept(f"long-{name}", partial(long_episode, name))
        lines.append([f"`{name}`", *text([*gains, steady]), " / ".join(text(scores))])
    headers = ["network", *(f"attacked, {steps:,} steps" for steps in ITERATIONS)]
    headers += [f"`worst`, {LONG:,} steps", f"optimum ÷ cost over {LONG:,} steps: `noise` / `step` / `sine`"]
    report(markdown_table(headers, lines), "docs/results.md", "graph-gains", publish)

    lines = []
    for role in ("controller", "game"):
        runs = np.array([kept(f"{role}-{seed}", partial(recipe, role, seed)) for seed in range(3)])
        lines.append([f"`train {role} --view graph`", *(" / ".join(text(each)) for each in runs.T.tolist())])
    table = markdown_table(["seeds 0 / 1 / 2", "score", "attacked gain ÷ lower bound"], lines)
    report(table, "docs/results.md", "graph-recipe", publish)


if __name__ == "__main__":
    typer.run(main)
