"""The benchmark's table, and the sentences that explain it."""

import math
import textwrap
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from dmac_gym._support.checks import printable
from dmac_gym.attack.score_search import STARTS
from dmac_gym.evaluation.benchmark.rivals import TO_BEAT
from dmac_gym.evaluation.benchmark.standings import Standing
from dmac_gym.evaluation.benchmark.suite import ATTACK_STEPS, FLAWLESS
from dmac_gym.evaluation.benchmark.waves import BEST_WAVE
from dmac_gym.evaluation.tables import number, table_text
from dmac_gym.game.protocol import Side
from dmac_gym.policies.doubts import DOUBTS

WIDTH = 88
NAME_WIDTH = 22


KEYS = {
    "controller": "A task's score is 1 ÷ the mean of cost ÷ optimum over fixed episodes, and the score "
    "column is their mean. Higher is better: 1 takes knowing each episode in advance, and 0 means that the "
    "levels diverged. zero does nothing, minimax is the paper's controller, damped is a fifth of its flows, "
    "and mpc is model-predictive control. The reach is the most hops from an edge over which a level was "
    "seen to change its flow at once, and all is the whole network. A probe can miss a dependence.",
    "adversary": "Against a controller, the score is Σ log(cost ÷ optimum) over fixed draws of the leaks, as "
    "a share of that of the best attacks known, and the score column is their mean. Higher is better: 0 is "
    "no harm.",
    "ratios": "There is no score, since a score is a share of the best attacks known, and those are recorded "
    "only for the benchmark's six controllers on its own network. In its place, each figure is the geometric "
    "mean of cost ÷ optimum, over draws of the leaks that all rows share. 1 is no harm.",
    "worst": "Worst scores: on each task, the least optimum ÷ cost that an attack found. Higher is better.",
    "proved": "Proved worst scores: on each task, no episode can score less. With -, none was proved.",
}


def standings_text(rows: Sequence[Standing], side: Side) -> str:
    key = f"{KEYS[side if rows[0].has_score else 'ratios']} An interval covers the luck of the episodes"
    key += "".join(f", and of {len(row.matrix)} seeds for {row.name}" for row in rows if len(row.matrix) > 1)
    key += ". A verdict compares two rows episode by episode, so it is sharper than their intervals."
    told = "* was told the true leaks, levels or pushes, so it is a yardstick and not a rival."
    parts = [
        _table(rows, side, _scores(rows)),
        _filled(*(_verdict(row, rows) for row in rows if row.yours)),
        _filled(key, *([told] if any(row.told_truth for row in rows) else [])),
        _worst_table([row for row in rows if _has_flawed_attack(row)], side, "worst"),
        _worst_table([row for row in rows if _has_unshown_proof(row)], side, "proved"),
        _extras([row for row in rows if row.worst_case is not None or row.transfer or row.shifted], side),
        _filled(*(line for row in rows for line in (*_errors(row), *_origins(row)))),
    ]
    return "\n\n".join(filter(None, parts))


def table_fields(rows: Sequence[Standing], side: Side) -> tuple[list[str], list[Sequence[str]]]:
    """The headers and the lines of one table that has every figure."""
    columns = {side: [row.name + " *" * row.told_truth for row in rows]} | _scores(rows) | _more(rows)
    for kind in ("worst", "proved"):
        shown = {task: each for task, each in _by_task(rows, kind).items() if set(each) != {"-"}}
        columns |= {f"{kind} on {task}": each for task, each in shown.items() if task != "Mixed"}
    return list(columns), list(zip(*columns.values(), strict=True))


def _table(rows: Sequence[Standing], side: Side, columns: dict[str, list[str]]) -> str:
    lines = list(zip(map(_name, rows), *columns.values(), strict=True))
    return table_text([f"  {side}", *columns], [lines], range(1, 1 + len(columns)))


def _scores(rows: Sequence[Standing]) -> dict[str, list[str]]:
    tasks = {
        task.removesuffix("-v1"): [figure_text(by_task(row)[task]) for row in rows] for task in rows[0].scores
    }
    reaches = {"reach": list(map(reach_text, rows))} if any(row.reach is not None for row in rows) else {}
    scores = {
        "score" if rows[0].has_score else "ratio": [figure_text(overall(row)[0]) for row in rows],
        "95% interval": list(map(_span, rows)),
    }
    return scores | tasks | reaches


def overall(row: Standing) -> tuple[float, float, float]:
    """The score and its interval; or where there is none, the mean ratio and its interval."""
    figures: Any = row.scored.score, *row.scored.interval()
    return figures if row.has_score else tuple(np.exp(figures).tolist())


def by_task(row: Standing) -> dict[str, float]:
    return row.scores if row.has_score else row.ratios or {}


def _has_flawed_attack(row: Standing) -> bool:
    return bool({*(row.worst_scores or ())} - {FLAWLESS})


def _has_unshown_proof(row: Standing) -> bool:
    """The proof for the flawless task alone has its place beside the attack's figure, if there is one."""
    tasks = {task for task, score in (row.proved_scores or {}).items() if score}
    return bool(tasks - ({FLAWLESS} if row.worst_score is not None else set()))


def proved_text(score: float | None) -> str:
    """It is rounded down, so that what is printed is proved too."""
    return figure_text(score and math.floor(round(1000 * score, 9)) / 1000)


def _by_task(rows: Sequence[Standing], kind: str) -> dict[str, list[str]]:
    scores = [getattr(row, f"{kind}_scores") or {} for row in rows]
    text = proved_text if kind == "proved" else figure_text
    return {
        task.removesuffix("-v1"): [text(each.get(task)) for each in scores]
        for task in dict.fromkeys(chain(*scores))
    }


def _worst_table(rows: Sequence[Standing], side: Side, kind: str) -> str:
    return f"{_table(rows, side, _by_task(rows, kind))}\n\n{_filled(KEYS[kind])}" if rows else ""


def reach_text(row: Standing) -> str:
    return {"None": "-", "inf": "all", "nan": "random"}.get(str(row.reach), str(row.reach))


def _more(rows: Sequence[Standing]) -> dict[str, list[str]]:
    """The columns of the attacks, the transfer and the shifts, where any row has them."""
    columns = {
        "worst score": [figure_text(row.worst_score) for row in rows],
        "proved": [proved_text((row.proved_scores or {}).get(FLAWLESS)) for row in rows],
        "gain": [figure_text(row.worst_case) + "+" * row.growing for row in rows],
        "energy": [number(row.energy, ".3g") for row in rows],
        "attack": [row.method or "-" for row in rows],
    }
    scores = [(row.transfer or {}) | (row.shifted or {}) for row in rows]
    for name in dict.fromkeys(chain(*scores)):
        columns[name] = [figure_text(each.get(name)) for each in scores]
    return {name: column for name, column in columns.items() if set(column) - {"-"}}


def _verdict(row: Standing, rows: Sequence[Standing]) -> str:
    if math.isnan(row.scored.score):
        failed = [task for task, score in by_task(row).items() if math.isnan(score)]
        return f"> {row.name} has no score, since it failed on {', '.join(failed)}."
    clauses = [
        _beside(row, other)
        for other in rows[::-1]
        if (other.built_in in (*TO_BEAT, BEST_WAVE.name) or other.yours)
        and other is not row
        and not math.isnan(other.scored.score)
    ]
    aside = ", but it was told the truth" if row.told_truth else ""
    doubts = "".join(f" It {doubt}" for mark, doubt in DOUBTS.items() if getattr(row, mark))
    if row.beaten:
        doubts += f" {row.beaten} of its episodes beat their record; out= keeps them in beaten-records.json."
    figure = f"{'scores' if row.has_score else 'has a ratio of'} {overall(row)[0]:.3f}"
    verdict = f"> {row.name} {figure}: it {' and '.join(clauses)}{aside}."
    return verdict + _among_peers(row, rows) + doubts


def _beside(row: Standing, other: Standing) -> str:
    verbs = {1: "beats", -1: "loses to", 0: "is too close to call against"}
    return f"{verbs[row.scored.lead_over(other.scored)]} {other.name} ({overall(other)[0]:.3f})"


def _among_peers(row: Standing, rows: Sequence[Standing]) -> str:
    if row.reach is None:
        return ""
    if math.isnan(row.reach):
        return " It is random, or has a hidden memory, so its reach is not known."
    built_in = [each for each in rows if each.built_in and each is not row]
    rivals = [each for each in built_in if not (each.told_truth or math.isnan(each.score))]
    peers = [each for each in rivals if each.reach is not None and each.reach <= row.reach]
    rank = 1 + sum(round(each.score, 3) > round(row.score, 3) for each in peers)
    reach = "the whole network" if math.isinf(row.reach) else row.reach
    among = f"With the rivals of no greater reach it ranks {rank} of {len(peers) + 1}"
    return f" Its reach is {reach}." + (
        f" {among}, and {_beside(row, peers[0])}, the best of them." if peers else ""
    )


def _extras(rows: Sequence[Standing], side: Side) -> str:
    if not (columns := _more(rows)):
        return ""
    sentences = {
        "The worst score is the least optimum ÷ cost that an attack found on the flawless plant. Higher is "
        "better.": "worst score" in columns,
        "No episode on the flawless plant can score less than the proved figure.": "proved" in columns,
        **{
            f"That of {row.name} is from a larger search, with {row.starts} starts in place of {STARTS}, so "
            "it is judged more harshly than the others.": True
            for row in rows
            if row.starts
        },
        f"The gain is the highest that was found over {ATTACK_STEPS} steps, at the energy beside it, ÷ the "
        "least that any controller can have over endless steps. Lower is better.": "gain" in columns,
        "With +, a longer attack finds more.": any(row.growing for row in rows),
        f"Under a network's name is the score of {FLAWLESS} there.": any(row.transfer for row in rows),
        f"The last four are scores of {FLAWLESS} under a shift of which no rival is told: pushes that are "
        "square waves, or bursts; leaks between the candidates; and ten times the power.": "power" in columns,
        "Of several seeds, an attack's figure is the worst one's.": "gain" in columns
        and any(len(row.matrix) > 1 for row in rows),
    }
    return f"{_table(rows, side, columns)}\n\n{_filled(' '.join(filter(sentences.get, sentences)))}"


def _errors(row: Standing) -> list[str]:
    places: dict[str, list[str]] = {}
    for place, error in row.errors.items():
        places.setdefault(" ".join(error.split()), []).append(place)
    return [f"{row.name} failed on {'; '.join(where)}: {error}" for error, where in places.items()]


def _origins(row: Standing) -> list[str]:
    reused = (
        [f"Reused from the folder, for {row.name}: {'; '.join(row.reused)}."]
        if row.yours and row.reused
        else []
    )
    return reused + ([f"The trained models of {row.name} are in {row.models}."] if row.models else [])


def _name(row: Standing) -> str:
    name = row.name if len(row.name) <= NAME_WIDTH else f"…{row.name[1 - NAME_WIDTH :]}"
    return f"{'>' if row.yours else ' '} {name}{' *' * row.told_truth}"


def figure_text(value: float | None, style: str = ".3f") -> str:
    if value is None or math.isnan(value):
        return "-" if value is None else "failed"
    return "diverged" if math.isinf(value) else number(value, style)


def _span(row: Standing) -> str:
    return "{1:.3f}-{2:.3f}".format(*figures) if math.isfinite((figures := overall(row))[0]) else "-"


def _filled(*paragraphs: str) -> str:
    return "\n".join(
        textwrap.fill(printable(each), WIDTH, break_on_hyphens=False, break_long_words=False)
        for each in paragraphs
    )
