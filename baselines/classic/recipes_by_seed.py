"""Trains each recipe on three seeds, and scores the policies on networks that they never saw.

It takes about an hour on one core. Policies that are already in `--out` are not trained again.
"""

import subprocess
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import typer

import dmac_gym
from dmac_gym import analysis
from dmac_gym._support.arrays import Floats
from dmac_gym._support.storage import make_folder
from dmac_gym.attack.worst_case import Attack
from dmac_gym.envs.single import BufferNetworkEnv
from dmac_gym.learning import TrainingOptions, train_seeds

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common import ROOT, Publish, markdown_table, report, water_network

SEEDS = range(3)
DISTURBANCES = ["noise", "step", "sine"]
SMALL = ["path:2", "tree:7", "star:9", "ring:12", "random-tree:20", "grid:5x5", "tree:31"]
LARGE = {
    "tree:10000": "tree:10000",
    "Net6": water_network("Net6"),
    "grid:70x70": "grid:70x70",
    "4-regular, 5,000 nodes": nx.random_regular_graph(4, 5000, seed=0),
    "8-regular, 5,000 nodes": nx.random_regular_graph(8, 5000, seed=0),
}
FOR_ADVERSARIES: list[str | Path] = ["tree:7", "tree:31", "grid:10x10", water_network("Net3")]
AGAINST_HINF = TrainingOptions("adversary", "tree:7", controllers=["hinf"])
DRAWS = 8  # of the leaks on each network, for an adversary


def trained(name: str, out: Path) -> dict[str, Path]:
    paths = {str(seed): out / f"{name}-{seed}.npz" for seed in SEEDS}
    for seed, path in paths.items():
        if not path.exists():
            recipe = ROOT / "training" / "classic" / f"{name.replace('-', '_')}.py"
            subprocess.run([sys.executable, recipe, "--seed", seed, "--out", path], check=True)
    return paths


def by_seed(values: Iterable[float]) -> str:
    return " / ".join(f"{value:.3f}" for value in values)


def cost_table(policies: dict[str, dict[str, Path]]) -> str:
    rows = []
    for name, paths in policies.items():
        controllers: dict[str, Any] = {"minimax": "minimax", **paths}
        for result in dmac_gym.compare(LARGE, controllers, DISTURBANCES, episodes=4):
            costs = [[result.row(seed, push).relative_cost for seed in paths] for push in DISTURBANCES]
            rows.append([f"`{name}`", result.name, *map(by_seed, costs)])
    return markdown_table(["policy", "network", *DISTURBANCES], rows)


def worst_case_table(policies: dict[str, dict[str, Path]]) -> str:
    networks = [dmac_gym.load_network(spec, seed=seed) for spec in SMALL for seed in (0, 1)]
    rows = []
    for name, paths in policies.items():
        gains = np.array([[analysis.attack(net, path).gain for net in networks] for path in paths.values()])
        ratios = gains / [analysis.lower_bound(network) for network in networks]
        rows.append([f"`{name}`", by_seed(np.median(ratios, axis=1)), by_seed(ratios.max(axis=1))])
    return markdown_table(["attacked gain ÷ lower bound", f"median of {len(networks)}", "highest"], rows)


def against_attack(paths: Sequence[Any], source: str | Path, controller: str) -> tuple[Floats, list[Attack]]:
    """`(draws, adversaries)`: each one's gain over the attack's on the same leaks; and those attacks."""
    env = BufferNetworkEnv(source, gamma=0, initial_std=0)
    policy, shares = dmac_gym.load_policy(controller, env), np.zeros((DRAWS, len(paths)))
    attacks = []
    for draw, row in enumerate(shares):
        for index, path in enumerate(paths):
            env.set_opponent(path)
            observation, totals = env.reset(seed=draw)[0], np.zeros(2)
            for _ in range(env.horizon):
                observation, *_, info = env.step(policy.predict(observation)[0])
                totals += info["cost"], info["energy"]
            row[index] = np.sqrt(totals[0] / totals[1])
        attacks.append(analysis.attack(env.network, controller, a=env.a))
        row /= attacks[-1].gain
    return shares, attacks


def adversary_row(name: str, paths: list[Path], source: str | Path, controller: str) -> list[str]:
    shares, _ = against_attack(paths, source, controller)
    return [name, Path(source).stem, f"`{controller}`", by_seed(shares.mean(axis=0))]


def adversary_table(out: Path) -> str:
    shipped = list(trained("learned-adversary", out).values())
    runs = [result.folder for result in train_seeds(AGAINST_HINF, out / "against-hinf", SEEDS, resume=True)]
    rows = [adversary_row("`train adversary tree:7 --controller hinf`", runs, "tree:7", "hinf")]
    for source in FOR_ADVERSARIES:
        rows.append(adversary_row("`learned-adversary`", shipped, source, "minimax"))
    return markdown_table(["adversary", "network", "against", "gain ÷ the attack's"], rows)


def main(out: Path = Path("runs/recipes-by-seed"), publish: Publish = False) -> None:
    warnings.filterwarnings("ignore", "the gain of .* is still growing")  # all are compared at 100 steps
    policies = {name: trained(name, make_folder(out)) for name in ("learned-noise", "learned")}
    report(cost_table(policies), "docs/results.md", "costs by seed", publish)
    report(worst_case_table(policies), "docs/results.md", "worst cases by seed", publish)
    report(adversary_table(out), "docs/results.md", "adversaries by seed", publish)


if __name__ == "__main__":
    typer.run(main)
