"""The benchmark's table, and the sentences that explain it."""

import math
import textwrap
from collections.abc import Sequence

from dmac_gym.evaluation.benchmark.rivals import TO_BEAT
from dmac_gym.evaluation.benchmark.standings import Standing
from dmac_gym.evaluation.benchmark.suite import ATTACK_STEPS, FLAWLESS
from dmac_gym.evaluation.jobs import DOUBTS
from dmac_gym.evaluation.tables import number, table_text

WIDTH = 88
NAME_WIDTH = 22


def standings_text(rows: Sequence[Standing]) -> str:
    headers = [
        "  controller",
        "score",
        "95% interval",
        *(task.removesuffix("-v1") for task in rows[0].scores),
    ]
    lines = [[_name(row), _figure(row.score), _span(row), *map(_figure, row.scores.values())] for row in rows]
    key = (
        "A task's score is 1 ÷ the mean of cost ÷ optimum over fixed episodes, and the first is their mean. "
    )
    key += "Higher is better: 1 takes knowing each episode in advance, and 0 means that the levels diverged. "
    key += "zero does nothing, minimax is the paper's controller, damped is a fifth of its flows, and mpc is "
    key += "model-predictive control. An interval covers the luck of the episodes"
    key += "".join(f", and of {len(row.matrix)} seeds for {row.name}" for row in rows if len(row.matrix) > 1)
    key += ". A verdict compares two controllers episode by episode, so it is sharper than their intervals"
    told = "* was told the true leaks, levels or pushes, so it is a yardstick and not a rival."
    return "\n\n".join(
        filter(
            None,
            [
                table_text(headers, [lines], range(1, len(headers))),
                _filled(*(_verdict(row, rows) for row in rows if row.yours)),
                _filled(f"{key}.", *([told] if any(row.told_truth for row in rows) else [])),
                _extras([row for row in rows if row.worst_case is not None or row.transfer]),
                _filled(*(line for row in rows for line in (*_errors(row), *_origins(row)))),
            ],
        )
    )


def _verdict(row: Standing, rows: Sequence[Standing]) -> str:
    if math.isnan(row.score):
        failed = [task for task, score in row.scores.items() if math.isnan(score)]
        return f"> {row.name} has no score, since it failed on {', '.join(failed)}."
    verbs = {1: "beats", -1: "loses to", 0: "is too close to call against"}
    clauses = [
        f"{verbs[row.scored.lead_over(other.scored)]} {other.name} ({other.score:.3f})"
        for other in rows[::-1]
        if (other.name in TO_BEAT or other.yours) and other is not row and not math.isnan(other.score)
    ]
    aside = ", but it was told the truth" if row.told_truth else ""
    doubts = "".join(f" It {doubt}" for mark, doubt in DOUBTS.items() if getattr(row, mark))
    return f"> {row.name} scores {row.score:.3f}: it {' and '.join(clauses)}{aside}.{doubts}"


def _extras(rows: Sequence[Standing]) -> str:
    """The attack and the transfer, for the rows that have them."""
    if not rows:
        return ""
    columns, key = {"  controller": list(map(_name, rows))}, []
    if rows[0].worst_case is not None:
        columns["worst case"] = [_figure(row.worst_case) + "+" * row.growing for row in rows]
        key.append(
            f"The worst case is the largest gain that an attack of {ATTACK_STEPS} steps found on the "
            "flawless plant, ÷ the least that any controller can have. Lower is better."
            + " With +, a longer attack finds more."
            * any(row.growing for row in rows)
        )
    if rows[0].transfer:
        columns |= {spec: [_figure((row.transfer or {})[spec]) for row in rows] for spec in rows[0].transfer}
        key.append(f"Under a network's name is the score of {FLAWLESS} there.")
    if any(len(row.matrix) > 1 for row in rows):
        key.append("Of several seeds, the worst case is the worst one's, and a score is their mean.")
    table = table_text(list(columns), [list(zip(*columns.values(), strict=True))], range(1, len(columns)))
    return f"{table}\n\n{_filled(' '.join(key))}"


def _errors(row: Standing) -> list[str]:
    places: dict[str, list[str]] = {}
    for place, error in row.errors.items():
        places.setdefault(error, []).append(place)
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


def _figure(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "failed"
    return "diverged" if math.isinf(value) else number(value, ".3f")


def _span(row: Standing) -> str:
    return "-" if math.isnan(row.score) else "{:.3f}-{:.3f}".format(*row.interval)


def _filled(*paragraphs: str) -> str:
    return "\n".join(
        textwrap.fill(each, WIDTH, break_on_hyphens=False, break_long_words=False) for each in paragraphs
    )
