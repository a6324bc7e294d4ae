"""Several disturbances, of which each episode meets one."""

from collections.abc import Mapping, Sequence

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.memory import require_memory
from dmac_gym.game.disturbances.base import Disturbance, Mover, Setting


class OneOf(Disturbance):
    def __init__(self, setting: Setting, parts: Sequence[Mover]) -> None:
        super().__init__(setting)
        work = f"drawing one of several disturbances for {setting.horizon:,} steps"
        require_memory(16 * setting.horizon * self.plant.a.size, work, "name one, or use a shorter horizon")
        self.parts = parts
        self.reactive = any(part.reactive for part in self.parts)
        self.drawn = np.zeros(self.plant.copies, dtype=np.int64)
        self.forecasts: list[Floats | None] = [None] * self.plant.copies  # each is its episode's w, if known

    def start(self, which: list[int]) -> None:
        for k in which:
            self.drawn[k] = self.setting.rngs[k].integers(len(self.parts))
            part = self.parts[self.drawn[k]]
            part.start([k])
            self.forecasts[k] = part.forecast(k)

    def move(self, active: Mask) -> Floats:
        if len(active) > 1:
            return merged_moves({part: self.drawn == k for k, part in enumerate(self.parts)}, active)
        known, t = self.forecasts[0], self.plant.t
        if known is None or t == len(known):
            return self.parts[self.drawn.item()].move(active)
        return known[t : t + 1]

    def forecast(self, copy: int) -> Floats | None:
        return self.forecasts[copy]

    def foresee(self, copy: int) -> Floats | None:
        known = self.forecasts[copy]
        return self.parts[self.drawn[copy]].foresee(copy) if known is None else known


def merged_moves(movers: Mapping[Mover, Mask], active: Mask) -> Floats:
    """Each copy's move, from the mover that it faces."""
    if len(movers) == 1:
        return next(iter(movers)).move(active)
    first, *others = movers
    moves = first.move(active & movers[first]).copy()
    for mover in others:
        moves[movers[mover]] = mover.move(active & movers[mover])[movers[mover]]
    return moves


class Clipped(Mover):
    """Another disturbance, with each push kept within ± `limit`. `played` has its pushes so far."""

    def __init__(self, inner: Mover, limit: float) -> None:
        self.inner, self.limit, self.played = inner, limit, list[Floats]()

    def start(self, which: list[int]) -> None:
        self.inner.start(which)

    def move(self, active: Mask) -> Floats:
        self.played.append(self.inner.move(active).clip(-self.limit, self.limit))
        return self.played[-1]
