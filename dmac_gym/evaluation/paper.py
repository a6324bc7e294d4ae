"""The experiment of arXiv:2310.17364."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dmac_gym import analysis
from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import printable, whole_number
from dmac_gym._support.storage import PathLike, json_line, make_folder, write_text
from dmac_gym.drawing.plots import OTHER_COLOURS, colour, panels, save_figure
from dmac_gym.envs.screen import wrong_estimates
from dmac_gym.evaluation.tables import network_text, number, record_header, table_text
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game, ResetOptions
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network, load_network
from dmac_gym.policies.players import Player, make_opponent

PAPER = {"lower_bound": 13.5936, "paper_cubic": 16.0161}
SPREAD_SEEDS = 15


@dataclass(frozen=True)
class Run:
    x: Floats  # (T + 1, N)
    u: Floats  # (T, E)
    identified: Floats  # (T + 1,): the share of nodes whose estimate is true


def reproduce(
    out: PathLike, *, nodes: int = 10_000, horizon: int = 30, seed: int = 0
) -> tuple[dict[str, Any], str]:
    """Write paper.json and paper.png to `out`. Returns the record and a table of it."""
    spec = f"tree:{whole_number('nodes', nodes, 2)}"
    networks = [load_network(spec, seed=seed + offset) for offset in range(SPREAD_SEEDS)]
    adaptive, oracle = (_run(networks[0], name, horizon, seed) for name in ("minimax", "hinf"))
    folder = make_folder(out)
    found = [analysis.bounds(network) for network in networks]
    record: dict[str, Any] = record_header("paper", spec, networks[0]) | {"seed": seed, "bounds": {}}
    rows = []
    for name, printed in PAPER.items():
        values = [getattr(bounds, name) for bounds in found]
        defined = [value for value in values if value is not None]
        low, middle, high = np.quantile(defined, [0, 0.5, 1]).tolist()
        figures = {"paper": printed, "ours": values[0], "lowest": low, "median": middle, "highest": high}
        record["bounds"][name] = figures | {"by_seed": values}
        rows.append([name.replace("_", " "), *(number(value, ".4f") for value in figures.values())])
    x_gap, u_gap = np.abs(adaptive.x - oracle.x), np.abs(adaptive.u - oracle.u)
    record |= {
        "level_difference": x_gap[:, 0].tolist(),
        "flow_difference": u_gap[:, 0].tolist(),
        "identified": adaptive.identified.tolist(),
    }
    write_text(folder / "paper.json", json_line(record) + "\n")
    save_figure(_plot(x_gap, u_gap, adaptive.identified), folder / "paper.png")
    table = table_text(["", "paper", f"seed {seed}", "lowest", "median", "highest"], [rows], range(1, 6))
    return record, (
        f"{network_text(spec, networks[0])}\n\n{table}\n\n"
        f"The paper gives neither its tree nor its seed, so the spread is over {SPREAD_SEEDS} seeds.\n"
        f"The cubic is not a guarantee: it is below the lower bound on "
        f"{sum(bounds.cubic_below_lower_bound for bounds in found)} of them.\n"
        f"After {horizon} steps, {adaptive.identified[-1]:.1%} of nodes have identified their model.\n"
        f"Figure: {printable(folder / 'paper.png')}"
    )


def _run(network: Network, controller: str, horizon: int, seed: int) -> Run:
    game, a = Game(network, None, Rules(horizon=horizon, gamma=0)), network.candidates[None, :, 1]
    game.seed({0: seed})
    x, u, seen = [], [], []
    player, noise = Player(game, "controller", controller), make_opponent(game, "controller", "noise")
    for step in play(player, noise, ResetOptions(a)):
        x.append(game.plant.previous_x[0].copy())
        u.append(step.chosen[0])
        seen.append(step.seen)
    wrong = wrong_estimates(np.concatenate([*seen, game.plant.observe()]), a)
    return Run(np.array([*x, game.plant.x[0]]), np.array(u), (~wrong).mean(axis=1))


def _plot(x_gap: Floats, u_gap: Floats, identified: Floats) -> Figure:
    figure, (gaps, share) = panels(1, 2, 5.2, 3.8)
    lines = (x_gap, "level", "node", "o"), (u_gap, "flow", "edge", "s")
    for (gap, name, place, marker), shade in zip(lines, OTHER_COLOURS[::2], strict=False):
        gaps.plot(gap[:, 0], color=shade, marker=marker, markersize=3.5, label=f"{name}, first {place}")
        gaps.plot(gap.mean(axis=1), color=shade, linestyle="--", label=f"{name}, mean of all {place}s")
    gaps.set_title("minimax against hinf, which is told the model")
    gaps.set(xlabel="step", ylabel="size of the difference")
    gaps.legend(frameon=False)
    share.plot(100 * identified, color=colour("minimax"), marker="o", markersize=3.5)
    share.set_title("How quickly the nodes learn their leak")
    share.set(xlabel="step", ylabel="nodes whose estimate is right (%)", ylim=(0, 100))
    return figure
