"""Results as plain text."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby

from dmac_gym.analysis import Bounds
from dmac_gym.evaluation.comparison.rows import Interval, Row, WorstCase
from dmac_gym.evaluation.tables import number, paragraph, table_text

PUSHES = {
    "noise": "is random",
    "step": "is constant",
    "sine": "is a wave",
    "worst": "is the constant push that is hardest to drain",
}
CONTROLLERS = {
    "minimax": "estimates how fast each node leaks",
    "robust": "assumes that every node leaks as slowly as it can",
}
GAIN = (
    "A gain is √(cost ÷ the sum of the squared pushes), and a controller's worst case is its highest gain "
    "under any disturbance and any of the possible leaks."
)


def bounds_text(bounds: Bounds, attacked: float | None = None, steps: int | None = None) -> str:
    flag = "BELOW the lower bound: wrong" if bounds.cubic_below_lower_bound else "not a guarantee"
    any_estimates = f"its law, however it estimates ({bounds.certified_method})"
    lines = [
        ("lower bound", bounds.lower_bound, "no controller does better (Lemma 2)"),
        ("robust, certified", bounds.robust_upper_bound, "robust's worst case is at most this"),
        ("minimax, best attack", attacked, f"its worst is at least this, in {steps} steps"),
        ("minimax, certified", bounds.minimax_upper_bound, "minimax's worst case is at most this"),
        ("any estimates, certified", bounds.certified_upper_bound, any_estimates),
        ("zero control", bounds.zero_control_bound, "doing nothing is no worse (Lemma 1)"),
    ]
    rows = [(name, number(value, ".6g"), meaning) for name, value, meaning in lines if value is not None]
    meaning = "no positive root" if bounds.paper_cubic is None else flag
    rows.append(("paper's cubic", number(bounds.paper_cubic, ".6g"), f"{meaning} (Theorem 2)"))
    return table_text(["ℓ2 gain", "value", "meaning"], [rows], range(1, 2))


def short_text(rows: Sequence[Row], attacks: Sequence[WorstCase], built_in: Sequence[str]) -> str:
    """Controllers down, disturbances across."""
    # Without minimax's cost under every disturbance, ratios would leave whole columns empty.
    relative = all(row.relative_cost is not None for row in rows if row.mean_cost is not None)
    headers = ["controller", *dict.fromkeys(row.disturbance for row in rows)]
    lines: dict[str, list[str]] = {row.controller: [row.controller] for row in rows}
    for row in rows:
        figure = number(row.relative_cost, ".2f") if relative else number(row.mean_cost, "#.4g")
        lines[row.controller].append("diverged" if row.diverged else figure)
    unit = "relative to minimax's" if relative else "per node and step"
    key = [f"Cost {unit}; lower is better. It sums the squares of the nodes' levels and of the pipes' flows."]
    if pushes := [f"{name} {PUSHES[name]}" for name in built_in if name in PUSHES]:
        key.append(f"Each column is a disturbance that pushes on the levels: {', '.join(pushes)}.")
    if known := [f"{name} {CONTROLLERS[name]}" for name in built_in if name in CONTROLLERS]:
        key.append(f"Each row is a controller that sets the flows: {', '.join(known)}.")
    if "hindsight" in built_in:
        key.append("No controller can beat hindsight, which knows each episode in advance.")
    if attacks:
        headers.append("attack")
        found = {
            each.controller: "diverged" if each.gain is None else number(each.ratio, ".2f")
            for each in attacks
        }
        for name, line in lines.items():
            line.append(found.get(name, "-"))
        key.append("Attack is the worst gain found, over the least that any controller can have.")
    return table_text(headers, [list(lines.values())], range(1, len(headers))) + "\n\n" + paragraph(*key)


def cross_play_fields(table: Mapping[str, Mapping[str, float]]) -> tuple[list[str], list[list[str]]]:
    """The opponents, and each controller's figures against them."""
    # The fullest line comes first, so that a gap in another does not move a column.
    opponents = list({name: None for line in sorted(table.values(), key=len, reverse=True) for name in line})
    return opponents, [
        ["diverged" if line.get(name) == math.inf else number(line.get(name), ".3f") for name in opponents]
        for line in table.values()
    ]


def cross_play_text(table: Mapping[str, Mapping[str, float]]) -> str:
    opponents, fields = cross_play_fields(table)
    lines = [[controller, *line] for controller, line in zip(table, fields, strict=True)]
    key = paragraph(
        "Each figure is the largest gain of any episode, divided by the lower bound.",
        "Lower is better for the row's controller, and higher for the column's opponent.",
    )
    return f"{table_text(['controller', *opponents], [lines], range(1, len(opponents) + 1))}\n\n{key}"


def full_text(rows: Sequence[Row]) -> str:
    headers = ["controller", "mean cost", "ratio", "− minimax", "regret", "gain"]
    sections = [
        [[f"{disturbance}:"], *map(_fields, group)]
        for disturbance, group in groupby(rows, lambda row: row.disturbance)
    ]
    return (
        f"{table_text(headers, sections, range(1, len(headers)))}\n\n"
        "Cost is |x|² + |u|² per node and step, ± its 95% interval. Ratio and difference\n"
        "are to minimax, regret is to hinf, and gain is the largest of any episode."
    )


def attacks_text(attacks: Sequence[WorstCase]) -> str:
    rows = []
    for found in attacks:
        gain = "diverged" if found.gain is None else number(found.gain)
        rows.append((found.controller, gain, number(found.ratio, ".3f"), number(found.horizon, "d")))
    headers = ["controller", "attacked gain", "/ lower bound", "steps"]
    return table_text(headers, [rows], range(1, 4)) if rows else ""


def _fields(row: Row) -> list[str]:
    return [
        row.controller,
        "diverged" if row.diverged else _with_radius(row.mean_cost, row.mean_cost_interval, "#.4g"),
        number(row.relative_cost, ".2f"),
        _with_radius(row.difference_to_minimax, row.difference_to_minimax_interval, "+.3g"),
        number(row.regret, "+.3g" if row.regret else ".0f"),
        number(row.gain, "#.3g"),
    ]


def _with_radius(value: float | None, interval: Interval | None, style: str) -> str:
    if value == 0:
        return "0"
    return number(value, style) + (f" ±{(interval[1] - interval[0]) / 2:.2g}" if interval else "")
