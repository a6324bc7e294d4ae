"""A trial is what a source is measured on. It gives plain JSON, which is the same wherever it runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.progress import part
from dmac_gym._version import __version__
from dmac_gym.analysis.reach import reach_anywhere
from dmac_gym.analysis.score_limits import proved_score
from dmac_gym.attack.result import Attack
from dmac_gym.attack.rollouts import replayed_cost
from dmac_gym.attack.worst_case import Search, find_attack, settled_attack
from dmac_gym.evaluation.episodes import Episodes, Figures
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.rules import FLAWS, NOT_IN_SCORES
from dmac_gym.game.scenario import Scenario, as_record, from_record
from dmac_gym.game.tally import ratio_of
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.doubts import MARKS
from dmac_gym.policies.sources import Source

# Seeded episodes never change, so their stored figures hold in later releases. An attack's do not.
EPISODES_SINCE = "0.1.0"
MOST_STORED_PUSHES = 100_000


@dataclass(frozen=True)
class Trial(ABC):
    name: str
    episodes: Episodes

    @abstractmethod
    def run(self, source: Source) -> Figures: ...

    @abstractmethod
    def repeats(self, source: Source, figures: Figures) -> bool:
        """Whether a user's `source` still plays as it did when it got these figures."""

    @abstractmethod
    def key(self, source: Source) -> dict[str, Any]:
        """All that the figures depend on, as far as it can be known without playing."""

    def reach(self, source: Source) -> Figures:
        """The controller's reach under these rules. It is text, since JSON has no "inf" or "nan"."""
        found = reach_anywhere(source, self.episodes.network, self.episodes.rules)
        return {"reach": None if found is None else str(found), "probed_by": __version__}

    def proved(self, source: Source) -> Figures:
        """The controller's proved worst score under these rules, or None."""
        return {"proved": proved_score(source, self.episodes.network, self.episodes.rules)}

    def _key(self, version: str, *players: Source | str) -> dict[str, Any]:
        # A stored cell's file is named by a digest of this, so even the order of the keys must not change.
        rules = self.episodes.rules
        return {
            "version": version,
            "network": fingerprint(self.episodes.network),
            "players": [
                each if isinstance(each, str) else each.identity or f"your {each.name}" for each in players
            ],
            "episodes": self.episodes.count,
            "horizon": rules.horizon,
            **rules.record((*NOT_IN_SCORES, "gamma", "horizon", *FLAWS)),
            "seed": self.episodes.seed,
            **rules.flaws(),
            **({"between": True} if self.episodes.between else {}),
        }


@dataclass(frozen=True)
class Against(Trial):
    """A controller's episodes under one disturbance."""

    opponent: Source

    def run(self, source: Source) -> Figures:
        return self.episodes.figures(source, self.opponent)

    def repeats(self, source: Source, figures: Figures) -> bool:
        return self.episodes.repeats(source, self.opponent, figures.get("replays", ()))

    def key(self, source: Source) -> dict[str, Any]:
        return self._key(EPISODES_SINCE, source, self.opponent)


@dataclass(frozen=True)
class AgainstEach(Trial):
    """A controller under several disturbances, each with episodes of its own.

    Its "cost" has a row for each disturbance, or is None if any episode overflowed.
    """

    opponents: tuple[Source, ...]
    stored_as: str

    def run(self, source: Source) -> Figures:
        found = []
        for k, trial in enumerate(self.parts()):
            with part(k / len(self.opponents), (k + 1) / len(self.opponents)):
                found.append(trial.run(source))
        costs = None if any(each["diverged"] for each in found) else [each["cost"] for each in found]
        marks = {mark: any(each.get(mark) for each in found) for mark in MARKS}
        return {"cost": costs, **marks} | (
            {"replays": [each.get("replays", []) for each in found]} if source.is_users else {}
        )

    def repeats(self, source: Source, figures: Figures) -> bool:
        pairs = list(zip(self.parts(), figures.get("replays", ()), strict=False))
        return bool(pairs) and all(trial.repeats(source, {"replays": replays}) for trial, replays in pairs)

    def key(self, source: Source) -> dict[str, Any]:
        return self._key(EPISODES_SINCE, source, self.stored_as)

    def parts(self) -> Iterator[Against]:
        for k, opponent in enumerate(self.opponents):
            yield Against(opponent.name, replace(self.episodes, seed=self.episodes.seed + k), opponent)


@dataclass(frozen=True)
class Pushing(Trial):
    """An adversary against one controller, measured by the ratio of the cost to the optimum.

    Its "kept" has the pushes of its best episode, and of each that passes its ratio in `records`.
    """

    opponent: Source
    records: tuple[float, ...]  # for each draw; empty if there are none
    stored_as: str

    def run(self, source: Source) -> Figures:
        found = self.episodes.figures(self.opponent, source)
        found.pop("told_truth", None)  # that would be the controller's mark
        if found["diverged"]:
            return found | {"cost": None, "optimum": 1.0}
        ratios, pushes = self.ratios(found), found.pop("w")
        kept = (ratios > np.array(self.records or np.inf)) | (np.arange(len(ratios)) == ratios.argmax())
        return found | {"kept": [[k, pushes[k]] for k in np.flatnonzero(kept).tolist()]}

    def ratios(self, found: Figures) -> Floats:
        nodes, rules = self.episodes.network.n_nodes, self.episodes.rules
        return np.asarray(ratio_of(found["cost"] or np.inf, found["optimum"], nodes, rules))

    def repeats(self, source: Source, figures: Figures) -> bool:
        return self.episodes.repeats(self.opponent, source, figures.get("replays", ()))

    def key(self, source: Source) -> dict[str, Any]:
        return self._key(EPISODES_SINCE, self.opponent, source, self.stored_as)


@dataclass(frozen=True)
class Attacked(Trial):
    """The search for a controller's highest gain, which is None if the state overflowed."""

    automatic: bool = False  # whether it finds its own horizon

    def run(self, source: Source) -> Figures:
        try:
            found = self.search(source)
        except StateOverflow:
            rules = self.episodes.rules
            return {"gain": None, "energy": rules.power * self.episodes.network.n_nodes * rules.horizon}
        figures = {name: getattr(found, name) for name in ("gain", "energy", "growing", "horizon", "method")}
        if source.is_users and found.w.size <= MOST_STORED_PUSHES:
            figures["replay"] = as_record(found.scenario) | {"cost": self._cost(source, found.scenario)}
        figures |= {mark: True for mark in MARKS if getattr(found, mark) and source.is_users}
        return figures | ({"score": found.score} if found.score else {})

    def search(self, source: Source) -> Attack:
        find = settled_attack if self.automatic else find_attack
        return find(self.episodes.network, source, self.episodes.rules, Search(self.episodes.seed))

    def repeats(self, source: Source, figures: Figures) -> bool:
        replay = figures.get("replay")
        return replay is not None and math.isclose(
            self._cost(source, from_record(replay)), replay["cost"] or math.nan
        )

    def key(self, source: Source) -> dict[str, Any]:
        return self._key(__version__, source, *filter(None, [self.name])) | (
            {"horizon": "auto"} if self.automatic else {}
        )

    def _cost(self, source: Source, scenario: Scenario) -> float:
        try:
            return replayed_cost(self.episodes.network, self.episodes.rules, source, scenario)
        except ValueError:
            return math.nan
