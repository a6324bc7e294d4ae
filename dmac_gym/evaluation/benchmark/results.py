"""The result of `benchmark`."""

import copy
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from dmac_gym._support.storage import json_line
from dmac_gym._version import __version__
from dmac_gym.evaluation.benchmark.standings import Standing
from dmac_gym.evaluation.benchmark.suite import EPISODES, VERSION
from dmac_gym.evaluation.benchmark.text import standings_text
from dmac_gym.evaluation.tables import record_header
from dmac_gym.networks import Network

FORMAT = 1


def _yours(name: str) -> Any:
    return property(lambda result: getattr(result.yours, name), doc=f"The `{name}` of your own row.")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """Your controller among the built-in ones. Printing it gives the table, and `result["mpc"]` one row."""

    rows: list[Standing]  # best first
    network_name: str
    network: Network
    standard: bool  # all six tasks, on their own network

    score, interval, bootstrap = _yours("score"), _yours("interval"), _yours("bootstrap")
    scores, matrix, errors = _yours("scores"), _yours("matrix"), _yours("errors")
    worst_case, transfer, told_truth = _yours("worst_case"), _yours("transfer"), _yours("told_truth")

    @property
    def tasks(self) -> list[str]:
        """In the order of the columns of `matrix`."""
        return list(self.rows[0].scores)

    @property
    def models(self) -> Path | None:
        """The folder of the Stable-Baselines3 models that were trained. Each row has its own too."""
        return next((row.models for row in self.rows if row.models), None)

    @property
    def yours(self) -> Standing:
        if len(own := [row for row in self.rows if row.yours]) != 1:
            example = f"result[{(own or self.rows)[0].name!r}].score"
            raise ValueError(f"this result has {len(own)} controllers of yours; name a row, as in {example}")
        return own[0]

    def __getitem__(self, name: str) -> Standing:
        rows = {row.name: row for row in self.rows}
        if name not in rows:
            raise KeyError(f"no row for {name!r}; there are: {', '.join(rows)}")
        return rows[name]

    def to_dict(self) -> dict[str, Any]:
        """The record that benchmark.json holds."""
        return record_header("benchmark", self.network_name, self.network) | {
            "format": FORMAT,
            "benchmark_version": VERSION,
            "release": __version__,
            "standard": self.standard,
            "tasks": self.tasks,
            "episodes": EPISODES,
            "rows": [_record(row) for row in self.rows],
        }

    def to_json(self) -> str:
        """That record, as one line of JSON. NaN and infinity become null."""
        return json_line(self.to_dict())

    @property
    def title(self) -> str:
        where = f"{len(self.tasks)} of the 6 tasks on {self.network_name}, {self.network.n_nodes:,} nodes"
        if self.standard:
            return f"dmac-gym benchmark, version {VERSION}"
        return f"Not the standard benchmark: {where}, b = {self.network.b:.3g}"

    def __repr__(self) -> str:
        return f"{self.title}\n\n{standings_text(self.rows)}"


def _record(row: Standing) -> dict[str, Any]:
    listed = {
        each.name: getattr(row, each.name) for each in fields(row) if each.metadata.get("in_json", True)
    }
    return copy.deepcopy(listed) | {"matrix": row.matrix.tolist()}
