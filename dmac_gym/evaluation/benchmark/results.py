"""The result of `benchmark` and of `benchmark_adversary`."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dmac_gym._support.checks import data_frame, printable
from dmac_gym._support.storage import json_line
from dmac_gym._version import __version__
from dmac_gym.evaluation.benchmark.standings import Standing
from dmac_gym.evaluation.benchmark.suite import PLAIN, SHIFTS, VERSION
from dmac_gym.evaluation.benchmark.text import standings_text, table_fields
from dmac_gym.evaluation.tables import markdown, plant_text, record_header
from dmac_gym.game.protocol import Side
from dmac_gym.networks import Network

FORMAT = 1


def _yours(name: str) -> Any:
    return property(lambda result: getattr(result.yours, name), doc=f"The `{name}` of your own row.")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """Your policy among the built-in ones. Printing it gives the table, and `result["mpc"]` one row."""

    rows: list[Standing]  # best first
    network_name: str
    network: Network
    standard: bool  # all six tasks, on their own network
    models: Path | None  # the folder of the Stable-Baselines3 models that were trained; each row has one too
    side: Side = "controller"  # in the adversaries' benchmark, the controllers stand in place of the tasks
    disturbances: tuple[str, ...] = ()  # the user's, in place of the tasks' own
    power: float = PLAIN.power

    score, interval, bootstrap = _yours("score"), _yours("interval"), _yours("bootstrap")
    scores, matrix, errors = _yours("scores"), _yours("matrix"), _yours("errors")
    worst_case, transfer, told_truth = _yours("worst_case"), _yours("transfer"), _yours("told_truth")
    worst_score, costs, optima = _yours("worst_score"), _yours("costs"), _yours("optima")
    reach, curve, shifted = _yours("reach"), _yours("curve"), _yours("shifted")
    worst_scores, proved_scores, ratios = _yours("worst_scores"), _yours("proved_scores"), _yours("ratios")

    @property
    def tasks(self) -> list[str]:
        """In the order of the columns of `matrix`."""
        return list(self.rows[0].scores)

    @property
    def yours(self) -> Standing:
        if len(own := [row for row in self.rows if row.yours]) != 1:
            kind = "controllers" if self.side == "controller" else "adversaries"
            example = f"result[{(own or self.rows)[0].name!r}].score"
            raise ValueError(f"this result has {len(own)} {kind} of yours; name a row, as in {example}")
        return own[0]

    def __getitem__(self, name: str) -> Standing:
        rows = {row.name: row for row in self.rows}
        # Earlier releases put "your " before a name that a built-in row had, and programs may still ask so.
        found = ({f"your {row.name}": row for row in self.rows if row.yours} | rows).get(name)
        if found is None:
            raise KeyError(f"no row for {name!r}; there are: {', '.join(rows)}")
        return found

    def to_dict(self) -> dict[str, Any]:
        """The record that benchmark.json holds."""
        return record_header(
            "benchmark" if self.side == "controller" else "adversary benchmark",
            self.network_name,
            self.network,
        ) | {
            "format": FORMAT,
            "benchmark_version": VERSION,
            "release": __version__,
            "standard": self.standard,
            "tasks": self.tasks,
            "disturbances": list(self.disturbances),
            "power": self.power,
            "episodes": self.rows[0].costs.shape[-1],
            "rows": [_record(row) for row in self.rows],
        }

    def to_json(self) -> str:
        """That record, as one line of JSON. NaN and infinity become null, but in a reach "nan" and "inf"."""
        return json_line(self.to_dict())

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with the lines of benchmark.csv: one for each row, seed and task."""
        return data_frame(self._lines())

    def to_markdown(self) -> str:
        """The table, without the text around it."""
        return markdown(*table_fields(self.rows, self.side))

    def _lines(self) -> list[dict[str, Any]]:
        """Those of benchmark.csv. A column never moves, so new ones go last."""
        return [
            {
                **self._named(whole, task),
                "seed": row.seeds and row.seeds[0],
                "score": None if math.isnan(score) else score,
                "yours": row.yours,
                "told_truth": row.told_truth,
                "network": self.network_name,
                "standard": self.standard,
                "benchmark_version": VERSION,
                "format": FORMAT,
                "worst_score": row.worst_score,
                "worst_case": row.worst_case,
                "energy": row.energy,
                "reach": row.reach,
                **{f"shift_{shift}": (row.shifted or {}).get(shift) for shift in SHIFTS},
                "disturbances": "; ".join(self.disturbances),
                "task_worst_score": (row.worst_scores or {}).get(task),
                "ratio": (row.ratios or {}).get(task),
                "proved_score": (row.proved_scores or {}).get(task),
            }
            for whole in self.rows
            for row in whole.by_seed or [whole]
            for task, score in row.scores.items()
        ]

    def _curve_lines(self) -> list[dict[str, Any]]:
        """Those of curves.csv."""
        about = {"standard": self.standard, "benchmark_version": VERSION, "format": FORMAT}
        return [
            self._named(row, at["task"])
            | {key: at[key] for key in ("seed", "steps", "score")}
            | about
            | {"ratio": at.get("ratio")}
            for row in self.rows
            for at in row.curve
        ]

    def _named(self, row: Standing, task: str) -> dict[str, Any]:
        if self.side == "controller":
            return {"controller": row.name, "task": task}
        return {"adversary": row.name, "controller": task}

    @property
    def title(self) -> str:
        if self.standard:
            return f"dmac-gym benchmark{' for adversaries' * (self.side == 'adversary')}, version {VERSION}"
        if self.side == "adversary" and self.rows[0].has_score:
            return f"Not the standard benchmark: {len(self.tasks)} of the 6 controllers"
        met = f"{len(self.tasks)} of the 6 tasks" if self.side == "controller" else "ratios"
        where = f"{met} on {printable(self.network_name)}, {self.network.n_nodes:,} nodes"
        under = f",\nunder {'; '.join(map(printable, self.disturbances))}, at power = {self.power:g}"
        under *= bool(self.disturbances)
        return f"Not the standard benchmark: {where},\nwith {plant_text(self.network)}{under}"

    def __repr__(self) -> str:
        return f"{self.title}\n\n{standings_text(self.rows, self.side)}"


def models_of(rows: list[Standing]) -> Path | None:
    return next((row.models for row in rows if row.models), None)


def _record(row: Standing) -> dict[str, Any]:
    reach = str(row.reach) if isinstance(row.reach, float) else row.reach  # null would not tell inf from NaN
    return asdict(row) | {"matrix": row.matrix.tolist(), "reach": reach}
