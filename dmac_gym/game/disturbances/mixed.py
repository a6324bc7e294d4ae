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
        self.parts, self.side = parts, parts[0].side
        self.from_rest = all(part.from_rest for part in parts)
        self.reactive = any(part.reactive for part in self.parts)
        self.drawn = np.zeros(self.plant.copies, dtype=np.int64)
        # An episode's pushes are kept if they are known at its start, which is quicker than asking each part.
        self._known = np.zeros((setting.horizon + 1, *self.plant.a.shape))
        self._asked = np.ones(self.plant.copies, bool)  # the copies whose pushes are not known

    def start(self, which: list[int]) -> None:
        for k in which:
            self.drawn[k] = self.setting.rngs[k].integers(len(self.parts))
            part = self.parts[self.drawn[k]]
            part.start([k])
            self._asked[k] = (w := part.forecast(k)) is None
            if w is not None:
                self._known[:-1, k] = w

    def move(self, active: Mask) -> Floats:
        t = self.plant.t
        if len(active) == 1:
            return self.parts[self.drawn.item()].move(active) if self._asked[0] else self._known[t]
        facing = {self.parts[k]: self.drawn == k for k in sorted({*self.drawn[self._asked].tolist()})}
        if self._asked.all():
            return merged_moves(facing, active)
        known: Floats = self._known[t] if isinstance(t, int) else self._known[t, np.arange(len(active))]
        if not facing:
            return known
        return np.where(self._asked[:, None], merged_moves(facing, active & self._asked), known)

    def forecast(self, copy: int) -> Floats | None:
        return None if self._asked[copy] else self._known[:-1, copy].copy()

    def foresee(self, copy: int) -> Floats | None:
        return self.parts[self.drawn[copy]].foresee(copy) if self._asked[copy] else self.forecast(copy)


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

    def forecast(self, copy: int) -> Floats | None:
        return None if (w := self.inner.forecast(copy)) is None else w.clip(-self.limit, self.limit)

    def move(self, active: Mask) -> Floats:
        self.played.append(self.inner.move(active).clip(-self.limit, self.limit))
        return self.played[-1]
