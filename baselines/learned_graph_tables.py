"""`learned-graph` away from its training, and its recipes over three seeds. It resumes from its folder."""

import sys
from pathlib import Path

import typer
from common import ROOT, Publish, markdown_table, report, water_network

from dmac_gym import benchmark, compare, load_network
from dmac_gym.learning import TrainingOptions, train

sys.path.append(str(ROOT / "training"))
import learned_graph

OUT = ROOT / "runs" / "learned-graph-tables"
POLICY = "learned-graph"
ATTACKED, ATTACK_STEPS = ("tree:7", "grid:3x3", "random-tree:12"), (400, 1600)
LONG, ORDINARY = 16_000, ("noise", "step", "sine")
SEEDS = range(3)


def text(figure: float | None, growing: bool = False) -> str:
    return "diverges" if figure is None else f"{figure:.3f}" + "+" * growing


def transfer_table() -> str:
    names = [POLICY, "learned-robust", "mpc", "damped"]
    moved = benchmark(names, tasks="Mixed-v1", transfer=True, out=OUT / "transfer")
    net3 = benchmark(names, tasks="Mixed-v1", network=water_network("Net3"), out=OUT / "Net3")
    columns = [(moved[name].transfer or {}) | {"Net3": net3[name].score} for name in names]
    lines = [[f"`{network}`", *(text(column[network]) for column in columns)] for network in columns[0]]
    return markdown_table(["score on `Mixed`", *(f"`{name}`" for name in names)], lines)


def gains_line(name: str) -> list[str]:
    network, out, line = load_network(name, candidates="slow"), OUT / "gains", [f"`{name}`"]
    for steps in ATTACK_STEPS:
        (found,) = compare(network, POLICY, "none", episodes=1, horizon=steps, attack=True, out=out).attacks
        line.append(text(found.ratio, found.growing))
    long = compare(network, [POLICY, "hindsight"], [*ORDINARY, "worst"], episodes=8, horizon=LONG, out=out)
    ratios = [long.row(POLICY, push).cost_over_optimum for push in ORDINARY]
    scores = " / ".join(text(ratio and 1 / ratio) for ratio in ratios)
    return [*line, text(long.cross_play()[POLICY]["worst"]), scores]


def gains_table() -> str:
    headers = ["network", *(f"attacked, {steps:,} steps" for steps in ATTACK_STEPS)]
    headers += [f"`worst`, {LONG:,} steps", f"optimum ÷ cost over {LONG:,} steps: `noise` / `step` / `sine`"]
    return markdown_table(headers, [gains_line(name) for name in ATTACKED])


def by_default(role: str, seed: int) -> Path:
    folder = OUT / f"{role}-{seed}"
    train(TrainingOptions(role, view="graph", seed=seed), folder, resume=(folder / "checkpoint.pt").exists())
    return folder


def as_shipped(seed: int) -> str | Path:
    file = OUT / f"{POLICY}-{seed}.npz"
    if seed and not file.exists():
        learned_graph.main(seed, out=file)
    return file if seed else POLICY


def recipe_line(recipe: str, policies: list[str | Path]) -> list[str]:
    results = [benchmark(policy, attack=True, out=OUT / "recipes") for policy in policies]
    gains = (text(each.worst_case, each.yours.growing) for each in results)
    return [f"`{recipe}`", " / ".join(text(each.score) for each in results), " / ".join(gains)]


def recipes_table() -> str:
    lines = [
        recipe_line(f"train {role} --view graph", [by_default(role, seed) for seed in SEEDS])
        for role in ("controller", "game")
    ]
    lines.append(recipe_line("training/learned_graph.py", [as_shipped(seed) for seed in SEEDS]))
    return markdown_table(["seeds 0 / 1 / 2", "score", "attacked gain ÷ lower bound"], lines)


def main(publish: Publish = False) -> None:
    report(transfer_table(), "docs/results.md", "graph-transfer", publish)
    report(gains_table(), "docs/results.md", "graph-gains", publish)
    report(recipes_table(), "docs/results.md", "graph-recipe", publish)


if __name__ == "__main__":
    typer.run(main)
