"""What an attack returns."""

from __future__ import annotations  # so that help() shows the types by their names

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

from dmac_gym._support.arrays import Floats
from dmac_gym._support.storage import PathLike
from dmac_gym.attack.replay import Episode
from dmac_gym.game.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GROWING = 1.01  # of the gain, at twice the horizon
QUICK = "This was a quick search, so its figure may flatter the controller; the default one may find worse."


@dataclass(frozen=True, eq=False, repr=False)
class Attack:
    """The worst case found. Replaying `scenario` gives `gain` and `score` again."""

    gain: float  # √(Σ(|x|² + |u|²) / Σ|w|²): a lower bound on the controller's ℓ2 gain
    a: Floats = field(repr=False)  # (N,); or (horizon, N) if the leaks change
    w: Floats = field(repr=False)  # (horizon, N)
    energy: float  # Σ|w|²
    method: str  # "gradient" or "black box"
    # What a short search finds over twice the steps: inf if the state overflows, None if the policy fails.
    longer_gain: float | None = None
    # With objective="score": the episode's optimum ÷ its cost, each counted as at least the floor.
    score: float | None = None
    quick: bool = False  # it searched less than by default, so its figure may flatter
    unsteady: bool = False  # the controller is random or has a hidden memory, so the figure may not repeat
    mixes: bool = False  # it lets a batch's episodes affect each other, so they were played one at a time
    # The worst scenario, and then the best form that the search gave each of its starts, the worst first.
    scenarios: tuple[Scenario, ...] = field(default=(), repr=False)
    episode: Episode | None = field(default=None, repr=False)  # the worst scenario, as `replay` gives it

    @property
    def scenario(self) -> Scenario:
        """The worst episode's leaks, pushes and sensor errors."""
        return self.scenarios[0] if self.scenarios else Scenario(self.a, self.w)

    @property
    def horizon(self) -> int:
        """The steps that were attacked."""
        return len(self.w)

    @property
    def growing(self) -> bool:
        """Whether twice the horizon was found to give a gain that is more than 1% higher."""
        return self.longer_gain is not None and self.longer_gain > GROWING * self.gain

    @property
    def told_truth(self) -> bool:
        """Whether the controller read the true leaks, levels or pushes."""
        return self.episode is not None and self.episode.told_truth

    def plot(self, path: PathLike | None = None) -> Figure:
        """A Matplotlib figure of the worst episode. With a `path`, it is also saved there."""
        if self.episode is None:
            raise ValueError(
                "this result holds no episode; draw its scenario with dmac_gym.replay(...).plot()"
            )
        return self.episode.plot(path)

    def __repr__(self) -> str:
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        shown = {name: value for name, value in values.items() if value is not None and value is not False}
        text = ", ".join(
            f"{name}={value:{'.4g' * isinstance(value, float)}}" for name, value in shown.items()
        )
        return f"Attack({text})" + f"\n{QUICK}" * self.quick
