"""The picture of one episode, which shows where a controller lost, and what it did there."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import printable
from dmac_gym.drawing.plots import plain, tail
from dmac_gym.game.scenario import leaks_by_step
from dmac_gym.theory.operators import stage_costs

SIZE = (12.0, 10.0)  # inches
MAPPED, DETAILED = 12, 3  # nodes: in the two maps, and with a column of their own
OWN: dict[str, Any] = {"color": "#D55E00", "linewidth": 1.6}
BEST: dict[str, Any] = {"color": "black", "linewidth": 1.1, "linestyle": "--"}


def draw_episode(figure: FigureBase, episode: Any, title: str) -> None:
    """Above, the whole episode. Below, a column for each of the nodes where the most extra cost arose."""
    extra, labels = episode.extra_costs, episode.network.labels
    ranked = np.argsort(-extra.sum(axis=0), kind="stable")
    above, below = figure.subfigures(2, height_ratios=(1, 2.6), squeeze=False).flat
    pushes, costs, totals = above.subplots(1, 3)
    shown = _mapped_nodes(episode.scenario.w, ranked)
    names = [_text(labels[node]) for node in shown]
    which = "" if len(shown) == len(labels) else f", at {len(shown)} of {len(labels):,} nodes"
    _map(pushes, episode.scenario.w[:, shown], names, f"pushes{which}", "PuOr_r")
    _map(costs, extra[:, shown], names, "cost above the best play's", "RdBu_r")
    _totals(totals, episode)
    columns = below.subplots(4, min(DETAILED, len(labels)), sharex=True, sharey="row", squeeze=False).T
    for column, node in zip(columns, ranked, strict=False):
        _node(column, episode, node)
        column[0].set_title(f"node {_text(labels[node])}: {extra[:, node].sum():+.3g} of extra cost")
    for panel, name in zip(columns[0], ("push", "a, the share kept", "level", "flow"), strict=True):
        panel.set_ylabel(name)
        if name not in ("push", "flow"):
            panel.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 0.97))
    for panel in (totals, *columns.flat):
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle(plain(f"{title}\n{_summary(episode)}"))


def _mapped_nodes(w: Floats, ranked: Ints) -> Ints:
    """Those with the most extra cost take turns with those that are pushed hardest."""
    in_turn = np.stack([ranked, np.argsort(-(w * w).sum(axis=0), kind="stable")], axis=1)[:MAPPED]
    return np.sort(list(dict.fromkeys(in_turn.ravel()))[:MAPPED])


def _summary(episode: Any) -> str:
    levels = np.sum(episode.levels**2) - np.sum(episode.best_levels**2)
    flows = np.sum(episode.flows**2) - np.sum(episode.best_flows**2)
    return f"Beside the best play, its levels cost {levels:+.4g} and its flows {flows:+.4g}"


def _map(panel: Axes, values: Floats, names: list[str], title: str, colours: str) -> None:
    most = np.abs(values).max() or 1
    image = panel.imshow(
        values.T, cmap=colours, vmin=-most, vmax=most, aspect="auto", interpolation="nearest"
    )
    panel.set_yticks(range(len(names)), names, fontsize=8)
    panel.set(title=title, xlabel="step", ylabel="node")
    panel.figure.colorbar(image, ax=panel, pad=0.02)


def _totals(panel: Axes, episode: Any) -> None:
    panel.plot(stage_costs(episode.levels, episode.flows).cumsum(), **OWN, label="controller")
    flows = (episode.flows**2).sum(axis=1).cumsum()
    panel.fill_between(
        range(len(flows)), flows, color=OWN["color"], alpha=0.2, linewidth=0, label="its flows' part"
    )
    panel.plot(stage_costs(episode.best_levels, episode.best_flows).cumsum(), **BEST, label="best play")
    panel.set(title="cost so far", xlabel="step")
    panel.legend(frameon=False, fontsize=8)


def _node(column: Any, episode: Any, node: int) -> None:
    (push, leak, level, flow), network, scenario = column, episode.network, episode.scenario
    push.plot(scenario.w[:, node], color="#5D3A9B", drawstyle="steps-mid", linewidth=1.2)
    leak.plot(episode.estimates[:, node], **OWN, drawstyle="steps-mid", label="estimated")
    leak.plot(leaks_by_step(scenario)[:, node], **BEST, drawstyle="steps-mid", label="true")
    if scenario.errors is not None:
        level.plot(
            episode.levels[:, node] + scenario.errors[:-1, node],
            ".",
            color="#BBBBBB",
            markersize=3,
            label="measured",
        )
    level.plot(episode.levels[:, node], **OWN, label="controller")
    level.plot(episode.best_levels[:, node], **BEST, label="best play")
    flow.set_xlabel("step")
    if own := np.flatnonzero((network.edges == node).any(axis=1)).tolist():
        misses = ((episode.flows[:, own] - episode.best_flows[:, own]) ** 2).sum(axis=0)
        pipe = own[misses.argmax()]
        flow.plot(episode.flows[:, pipe], **OWN, label="controller")
        flow.plot(episode.best_flows[:, pipe], **BEST, label="best play")
        source, target = (_text(network.labels[end]) for end in network.edges[pipe])
        flow.set_title(f"the pipe from {source} to {target}", fontsize=9)
    for panel in (push, level, flow):
        panel.axhline(0, color="#DDDDDD", linewidth=0.8, zorder=0)


def _text(label: str) -> str:
    return plain(tail(printable(label), 14))
