"""The figures of a comparison."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import stdtrit

from dmac_gym._arrays import Floats
from dmac_gym._storage import json_line
from dmac_gym.analysis import Bounds
from dmac_gym.networks import Network
from dmac_gym.networks.network import fingerprint

FORMAT = 1

Interval: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Row:
    """One controller under one disturbance. Costs are per node and step; what is undefined is None."""

    controller: str
    disturbance: str
    mean_cost: float | None = None  # |x|² + |u|²
    mean_cost_interval: Interval | None = None  # 95%, over episodes
    relative_cost: float | None = None  # mean_cost divided by minimax's
    difference_to_minimax: float | None = None
    difference_to_minimax_interval: Interval | None = None  # paired by episode
    regret: float | None = None  # the difference to hinf
    regret_interval: Interval | None = None
    mean_energy: float | None = None  # |w|²
    game_cost: float | None = None  # mean_cost − γ²·mean_energy
    gain: float | None = None  # the largest √(cost/energy) of any episode
    diverged: bool = False  # the state overflowed


@dataclass(frozen=True)
class WorstCase:
    """The attack's result for one controller. None means that it drove the state to overflow."""

    controller: str
    gain: float | None
    ratio: float | None  # to the lower bound
    energy: float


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

    def row(self, controller: str, disturbance: str) -> Row:
        for row in self.rows:
            if (row.controller, row.disturbance) == (controller, disturbance):
                return row
        known = ", ".join(f"{row.controller}/{row.disturbance}" for row in self.rows)
        raise KeyError(f"no row for {controller}/{disturbance}; there are: {known}")

    def to_dict(self) -> dict[str, Any]:
        return {
            **record_header("comparison", self.name, self.network),
            "settings": self.settings,
            "bounds": asdict(self.bounds),
            "rows": [asdict(row) for row in self.rows],
            "attacks": [asdict(found) for found in self.attacks],
            "notes": self.notes,
        }

    def to_json(self) -> str:
        return json_line(self.to_dict())

    def __repr__(self) -> str:
        from dmac_gym.evaluation.tables import comparison_text

        return comparison_text(self)


def record_header(kind: str, name: str, network: Network) -> dict[str, Any]:
    """How every JSON result begins."""
    sizes = {"nodes": network.n_nodes, "edges": network.n_edges, "models": network.candidates.shape[1]}
    described = {"name": name, **sizes, "b": network.b, "fingerprint": fingerprint(network)[:16]}
    return {"format": FORMAT, "kind": kind, "network": described}


def summarise(
    disturbance: str,
    cells: Mapping[str, Mapping[str, Any]],
    references: Mapping[str, str],
    node_steps: int,
    gamma: float,
) -> list[Row]:
    """A row per controller, from its episodes under this disturbance. `references` names the baselines."""
    costs = {
        name: np.array(cell["cost"]) / node_steps for name, cell in cells.items() if not cell["diverged"]
    }
    minimax, hinf = (costs.get(references.get(name, name)) for name in ("minimax", "hinf"))
    rows = []
    for name, cell in cells.items():
        if cell["diverged"]:
            rows.append(Row(name, disturbance, diverged=True))
        else:
            energy = np.array(cell["energy"]) / node_steps
            rows.append(Row(name, disturbance, **_figures(costs[name], energy, minimax, hinf, gamma)))
    return rows


def _figures(
    cost: Floats, energy: Floats, minimax: Floats | None, hinf: Floats | None, gamma: float
) -> dict[str, Any]:
    figures: dict[str, Any] = {
        "mean_energy": float(energy.mean()),
        "game_cost": float(cost.mean() - gamma**2 * energy.mean()),
    }
    samples = {"mean_cost": cost}
    for field, reference in (("difference_to_minimax", minimax), ("regret", hinf)):
        if reference is not None:
            samples[field] = cost - reference
    for field, sample in samples.items():
        figures |= {field: float(sample.mean()), f"{field}_interval": interval(sample)}
    if minimax is not None and minimax.any():
        figures["relative_cost"] = float(cost.mean() / minimax.mean())
    if energy.any():
        figures["gain"] = float(np.sqrt((cost[energy > 0] / energy[energy > 0]).max()))
    return figures


def interval(sample: Floats) -> Interval | None:
    """Student's 95% interval for the mean."""
    if len(sample) < 2:
        return None
    radius = stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample))
    return float(sample.mean() - radius), float(sample.mean() + radius)
