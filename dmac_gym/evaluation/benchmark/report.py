"""Writes a result to a folder, as JSON, CSV and a picture; and an adversary's episodes."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmac_gym._support.checks import printable
from dmac_gym._support.storage import json_line, write_text
from dmac_gym.analysis.score_limits import score_ceiling
from dmac_gym.attack.replay import Episode, play_alone
from dmac_gym.drawing.episode import SIZE, draw_episode
from dmac_gym.drawing.plots import panels, plain, save_figure, tail
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import BEATS
from dmac_gym.evaluation.benchmark.results import FORMAT, Benchmark
from dmac_gym.evaluation.benchmark.rivals import TO_BEAT
from dmac_gym.evaluation.benchmark.standings import Standing
from dmac_gym.evaluation.benchmark.text import by_task, figure_text, overall
from dmac_gym.evaluation.benchmark.waves import BEST_WAVE
from dmac_gym.evaluation.jobs import Job
from dmac_gym.evaluation.store import set_aside
from dmac_gym.evaluation.tables import write_csv
from dmac_gym.game.scenario import unchecked
from dmac_gym.networks import Network

YOURS, RIVAL, YARDSTICK = "#D55E00", "#0072B2", "#BBBBBB"
FOUND: dict[str, Any] = {"marker": "o", "markersize": 8, "fillstyle": "none", "linestyle": "", "zorder": 3}
PROVED: dict[str, Any] = {"marker": "D", "markersize": 4, "linewidth": 1, "zorder": 3}


def write_report(result: Benchmark, folder: Path) -> None:
    for name in ("curves.csv", "curves.png", "episode.png"):  # an earlier run's would pass for this one's
        (folder / name).unlink(missing_ok=True)
    write_text(folder / "benchmark.json", result.to_json() + "\n")
    write_csv(folder / "benchmark.csv", result._lines())
    save_figure(_plot(result), folder / "benchmark.png")
    if lines := result._curve_lines():
        write_csv(folder / "curves.csv", lines)
        save_figure(_plot_curves(result), folder / "curves.png")


def _plot_curves(result: Benchmark) -> Figure:
    """A panel for each task, with a line for each training, and the scores to beat."""
    columns = min(len(result.tasks), 3)
    figure, axes = panels(math.ceil(len(result.tasks) / columns), columns)
    trained, measure = (
        [row for row in result.rows if row.curve],
        "score" if result.rows[0].has_score else "ratio",
    )
    for panel, task in zip_longest(axes, result.tasks):
        if task is None:
            panel.remove()
            continue
        for k, row in enumerate(trained):
            for seed in row.seeds or ():
                points = [at for at in row.curve if (at["task"], at["seed"]) == (task, seed)]
                label = plain(tail(row.name, 32)) if row.seeds and seed == row.seeds[0] else None
                panel.plot(
                    [at["steps"] for at in points], [at[measure] for at in points], f"C{k}.-", label=label
                )
        for row, style in zip(
            (row for row in result.rows if row.built_in in (*TO_BEAT, BEST_WAVE.name)),
            ("--", ":"),
            strict=False,
        ):
            panel.axhline(by_task(row)[task], color="black", linestyle=style, linewidth=1, label=row.name)
        panel.set(
            title=plain(task),
            xlabel="steps of training",
            ylabel=measure,
            ylim=(0, max(1, panel.get_ylim()[1])),
        )
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def _plot(result: Benchmark) -> Figure:
    """A bar for each row's score, and beside it a square for each task."""
    rows, places = result.rows, range(len(result.rows))
    attacked = [row for row in rows if (row.worst_score or 0) > 0 and row.score > 0]
    figure, (bars, squares, *more) = panels(
        1, 2 + bool(attacked), 5.2, max(3.8 * bool(attacked), 1.5 + 0.32 * len(rows))
    )
    for panel in more:
        plot_worst_scores(panel, attacked, result.network)
    totals, cells = np.array([*map(overall, rows)]), np.array([[*by_task(row).values()] for row in rows])
    measure, top = "score" if rows[0].has_score else "ratio", totals[np.isfinite(totals)].max(initial=1)
    darkest = 1 if rows[0].has_score else cells[np.isfinite(cells)].max(initial=1)
    for place, (row, (total, *interval)) in enumerate(zip(rows, totals, strict=True)):
        if is_drawn := math.isfinite(total):
            bars.barh(place, total, color=_colour(row))
            bars.plot(interval, [place] * 2, color="black")
        bars.text(0.01 * top + (interval[1] if is_drawn else 0), place, figure_text(total), va="center")
    for (place, column), value in np.ndenumerate(cells):
        ink = "white" if value > 0.7 * darkest else "black"
        squares.text(column, place, figure_text(value, ".2f"), ha="center", va="center", color=ink)
    bars.set_yticks(places, [plain(tail(row.name)) + " *" * row.told_truth for row in rows])
    one, where = "the optimum in hindsight\n* was told the truth", "on each task"
    if result.side == "adversary":
        one, where = "the best attack known" if rows[0].has_score else "no harm", "against each controller"
    bars.set(
        xlabel=f"{measure} and its 95% interval; 1 is {one}",
        xlim=(0, 1.12 * top),
        ylim=(len(rows) - 0.5, -0.5),
    )
    squares.imshow(cells, cmap="Blues", vmin=0.2 * darkest, vmax=darkest, aspect="auto")
    squares.set_xticks(range(len(result.tasks)), [plain(tail(each)) for each in result.tasks], fontsize=8)
    squares.set(yticks=[], xlabel=f"{measure} {where}")
    figure.suptitle(plain(result.title))
    return figure


def plot_worst_scores(panel: Axes, rows: Sequence[Standing], network: Network) -> None:
    ceiling = score_ceiling(network, suite.PLAIN)
    panel.axhspan(ceiling, 1, color="#EEEEEE")
    panel.annotate("no controller can be here", (0.02, ceiling), (0, 4), textcoords="offset points")
    labelled: list[tuple[float, float]] = []
    for row in sorted(rows, key=lambda row: row.worst_score or 0):
        place = height = row.worst_score or 0
        for x, y in labelled:  # a label moves up until it is clear of those beside it
            height = max(height, y + 0.028) if abs(x - row.score) < 0.3 else height
        labelled.append((row.score, height))
        panel.plot(row.score, place, **FOUND, color=_colour(row))
        if proved := (row.proved_scores or {}).get(suite.FLAWLESS):
            panel.plot([row.score] * 2, [proved, place], **PROVED, color=_colour(row), markevery=[0])
        name, line = (
            plain(tail(row.name)) + " *" * row.told_truth,
            {"arrowstyle": "-", "color": YARDSTICK, "relpos": (1, 0.5)},
        )
        panel.annotate(
            name,
            (row.score, place),
            (row.score - 0.03, height),
            ha="right",
            va="center",
            fontsize=8,
            arrowprops=line,
        )
    panel.plot([], **FOUND, color="black", label="found by an attack: at most this")
    panel.plot([], **PROVED, color="black", label="proved: at least this")
    panel.legend(loc="center left", frameon=False, fontsize=8)
    panel.set(xlabel="score", ylabel="worst score", xlim=(0, 1), ylim=(0, min(ceiling + 0.1, 1)))


def _colour(row: Standing) -> str:
    return YOURS if row.yours else YARDSTICK if row.told_truth else RIVAL


def write_episodes(jobs: Sequence[Job], folder: Path) -> None:
    """Draw the adversaries' best episode against each controller, and save any that beats a record."""
    best: dict[str, tuple[Episode, str]] = {}
    beaten = []
    for job in jobs:
        trial: Any = job.trials[0]
        for draw, w in job.found[trial.name].get("kept", ()):
            a, name = trial.episodes.first_leaks()[draw], trial.name
            episode = play_alone(
                trial.episodes.network, trial.episodes.rules, trial.opponent, unchecked(a, np.array(w))
            )
            if name not in best or episode.score < best[name][0].score:
                best[name] = episode, job.source.name
            if trial.records and (ratio := 1 / episode.score) > BEATS * trial.records[draw]:
                about = {"adversary": job.source.name, "controller": name, "draw": draw, "ratio": ratio}
                beaten.append(about | {"record": trial.records[draw], "a": a.tolist(), "w": w})
    path = folder / "beaten-records.json"
    if beaten:
        header = {"format": FORMAT, "benchmark_version": suite.VERSION}
        write_text(path, json_line(header | {"episodes": beaten}) + "\n")
    else:  # an earlier run's file may hold the only copy of a record
        set_aside(path)
    if best:
        figure = Figure((SIZE[0], SIZE[1] * len(best)), layout="constrained")
        for part, (episode, adversary) in zip(
            figure.subfigures(len(best), squeeze=False).flat, best.values(), strict=True
        ):
            draw_episode(part, episode, f"Against {printable(tail(adversary, 32))}, {episode}")
        save_figure(figure, folder / "episode.png")
