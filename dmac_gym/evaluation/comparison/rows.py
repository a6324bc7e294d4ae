"""From each episode's cost to the rows of a comparison."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.evaluation.scores import student_radius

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
    cost_over_optimum: float | None = None  # mean_cost divided by hindsight's


@dataclass(frozen=True)
class WorstCase:
    """The attack's result for one controller. None means that it drove the state to overflow."""

    controller: str
    gain: float | None
    ratio: float | None  # to the lower bound
    energy: float
    growing: bool = False  # twice the horizon gives a gain that is more than 1% higher
    horizon: int | None = None  # the steps that were attacked
    method: str | None = None  # "gradient" or "black box"


def summarise(
    disturbance: str,
    played: Mapping[str, Mapping[str, Any]],
    references: Mapping[str, str],
    node_steps: int,
    gamma: float,
) -> list[Row]:
    """A row per controller, from its episodes under this disturbance. `references` names the baselines."""
    costs = {name: np.array(own["cost"]) / node_steps for name, own in played.items() if "cost" in own}
    known = {label: costs[name] for label, name in references.items() if name in costs}
    rows = []
    for name, own in played.items():
        if name not in costs:
            rows.append(Row(name, disturbance, diverged=own["diverged"]))
        else:
            energy = np.array(own["energy"]) / node_steps
            rows.append(Row(name, disturbance, **_figures(costs[name], energy, known, gamma)))
    return rows


def _figures(cost: Floats, energy: Floats, references: Mapping[str, Floats], gamma: float) -> dict[str, Any]:
    figures: dict[str, Any] = {
        "mean_energy": float(energy.mean()),
        "game_cost": float(cost.mean() - gamma**2 * energy.mean()),
    }
    samples = {"mean_cost": cost}
    for field, name in (("difference_to_minimax", "minimax"), ("regret", "hinf")):
        if name in references:
            samples[field] = cost - references[name]
    for field, sample in samples.items():
        figures |= {field: float(sample.mean()), f"{field}_interval": interval(sample)}
    for field, name in (("relative_cost", "minimax"), ("cost_over_optimum", "hindsight")):
        if name in references and references[name].any():
            figures[field] = float(cost.mean() / references[name].mean())
    if energy.any():
        figures["gain"] = float(np.sqrt((cost[energy > 0] / energy[energy > 0]).max()))
    return figures


def interval(sample: Floats) -> Interval | None:
    """Student's 95% interval for the mean."""
    if len(sample) < 2:
        return None
    radius = student_radius(sample)
    return float(sample.mean() - radius), float(sample.mean() + radius)
