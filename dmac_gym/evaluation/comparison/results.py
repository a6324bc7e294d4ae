"""A comparison's result, and the forms that it takes."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from math import inf
from typing import Any

from dmac_gym._support.checks import data_frame, printable
from dmac_gym._support.storage import json_line
from dmac_gym.analysis.bracket import Bounds, value_sentence
from dmac_gym.attack.horizons import needed_horizon
from dmac_gym.attack.worst_case import horizon_advice
from dmac_gym.evaluation.comparison import text
from dmac_gym.evaluation.comparison.rows import Row, WorstCase
from dmac_gym.evaluation.tables import FORMAT, network_text, paragraph, record_header
from dmac_gym.game.rules import FLAWS, flaws_in, flaws_text
from dmac_gym.networks import Network
from dmac_gym.policies.doubts import DOUBTS


@dataclass(frozen=True, repr=False)
class Comparison:
    """Every controller under every disturbance, on one network. Printing it gives a table."""

    name: str
    network: Network
    settings: dict[str, Any]
    bounds: Bounds
    rows: list[Row]
    attacks: list[WorstCase]
    notes: list[str]
    reused: Sequence[str] = field(default=(), compare=False)  # the controllers with figures from `out`
    # The built-in controllers and disturbances that go by their own names. The text explains only those.
    _built_in: Sequence[str] = field(default=(), compare=False)

    def row(self, controller: str, disturbance: str) -> Row:
        """The figures of one controller under one disturbance, by their names.

        >>> import dmac_gym
        >>> dmac_gym.compare("tree:7", "minimax", "step").row("minimax", "step").relative_cost
        1.0
        """
        for row in self.rows:
            if (row.controller, row.disturbance) == (controller, disturbance):
                return row
        known = ", ".join(f"{row.controller}/{row.disturbance}" for row in self.rows)
        raise KeyError(f"no row for {controller}/{disturbance}; there are: {known}")

    def cross_play(self) -> dict[str, dict[str, float]]:
        """By controller, then by disturbance or "attack": the largest gain of any episode ÷ the lower bound.

        It is infinite where the controller diverged, and left out where there is no gain.

        >>> import dmac_gym
        >>> table = dmac_gym.compare("tree:7", ["zero", "minimax"], "learned-adversary").cross_play()
        >>> table["minimax"]["learned-adversary"] < 1 < table["zero"]["learned-adversary"]
        True
        """
        attack = "attack"
        while any(row.disturbance == attack for row in self.rows):
            attack += " (search)"
        gains = [(row.controller, row.disturbance, inf if row.diverged else row.gain) for row in self.rows]
        gains += [(each.controller, attack, inf if each.gain is None else each.gain) for each in self.attacks]
        table: dict[str, dict[str, float]] = {row.controller: {} for row in self.rows}
        for controller, opponent, gain in gains:
            if gain is not None:
                table[controller][opponent] = gain / self.bounds.lower_bound
        return {controller: line for controller, line in table.items() if line}

    def to_dict(self) -> dict[str, Any]:
        """The record that results.json holds."""
        return {
            **record_header("comparison", self.name, self.network),
            "settings": self.settings,
            "bounds": asdict(self.bounds),
            "rows": [asdict(row) for row in self.rows],
            "attacks": [asdict(found) for found in self.attacks],
            "notes": self.notes,
        }

    def to_json(self) -> str:
        """That record, as one line of JSON."""
        return json_line(self.to_dict())

    def to_pandas(self) -> Any:
        """The rows as a `pandas.DataFrame`, with the columns of results.csv.

        >>> import dmac_gym
        >>> frame = dmac_gym.compare("tree:7", ["zero", "minimax"], "step").to_pandas()
        >>> frame.set_index("controller").relative_cost.round(1).to_dict()
        {'zero': 1.6, 'minimax': 1.0}
        """
        return data_frame(flat_rows(self))

    def to_text(self, *, full: bool = False, cross_play: bool = False) -> str:
        """The small table that printing gives; or every figure with its interval, or the cross-play table."""
        flaws = flaws_in(self.settings)
        title = "{}; {episodes} episodes of {horizon} steps from rest, seed {seed}".format(
            network_text(self.name, self.network), **self.settings
        )
        parts = [f"{title}\nFlaws: {flaws_text(flaws)}" if flaws else title]
        if full:
            parts += text.full_text(self.rows), text.attacks_text(self.attacks), text.bounds_text(self.bounds)
        if cross_play:
            parts.append(text.cross_play_text(self.cross_play()))
        elif not full:
            parts.append(text.short_text(self.rows, self.attacks, self._built_in))
        reused = [f"Reused from the folder: figures of {', '.join(self.reused)}."] if self.reused else []
        doubts = [note for note in self.notes if note.endswith(tuple(DOUBTS.values()))]
        parts.append(paragraph(*self._of_horizons(), *map(printable, doubts + reused)))
        parts.append(paragraph(text.GAIN, value_sentence(self.bounds, flawed=bool(flaws))))
        if flaws and (full or cross_play or self.attacks):
            parts[-1] += "\nThe bounds are those of the flawless plant, and promise nothing for this one."
        return "\n\n".join(filter(None, parts))

    def _of_horizons(self) -> Iterator[str]:
        automatic = "attack_horizon" in self.settings
        if automatic:
            steps = (f"{printable(each.controller)} {each.horizon}" for each in self.attacks if each.horizon)
            yield f"Steps attacked: {', '.join(steps) or 'none'}."
        if growing := [found for found in self.attacks if found.growing]:
            names = ", ".join(printable(found.controller) for found in growing)
            yield f"A longer horizon would show a worse attack on: {names}."
            shortest = min(found.horizon or self.settings["horizon"] for found in growing)
            advice = horizon_advice(shortest, needed_horizon(self.network), automatic=automatic)
            yield f"{advice.capitalize()}."

    def __repr__(self) -> str:
        return self.to_text()


def flat_rows(result: Comparison) -> list[dict[str, Any]]:
    """The lines of results.csv. A column never moves, so new ones go last."""
    attacked, records = {found.controller: found.ratio for found in result.attacks}, []
    for row in result.rows:
        record: dict[str, Any] = {"network": result.name}
        for name, value in asdict(row).items():
            if name.endswith("_interval"):
                stem = name.removesuffix("_interval")
                record[f"{stem}_low"], record[f"{stem}_high"] = value or (None, None)
            else:
                record[name] = value
            if name == "diverged":
                record |= {"attack_ratio": attacked.get(row.controller), "format": FORMAT}
        records.append(record | {name: result.settings.get(name) for name in FLAWS})
    return records
