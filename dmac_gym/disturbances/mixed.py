"""Several disturbances, of which each episode meets one."""

from collections.abc import Sequence

import numpy as np

from dmac_gym._arrays import Floats, Mask
from dmac_gym.disturbances.base import Context, Disturbance


class OneOf(Disturbance):
    def __init__(self, context: Context, kinds: Sequence[type[Disturbance]]) -> None:
        super().__init__(context)
        self.parts = [kind(context) for kind in kinds]
        self.reactive = any(part.reactive for part in self.parts)
        self.drawn = np.zeros(self.plant.copies, dtype=np.int64)
        self.forecasts: list[Floats | None] = [None] * self.plant.copies  # each is its episode's w, if known

    def start(self, which: list[int]) -> None:
        for k in which:
            self.drawn[k] = self.context.rngs[k].integers(len(self.parts))
            part = self.parts[self.drawn[k]]
            part.start([k])
            self.forecasts[k] = part.forecast(k)

    def move(self, active: Mask) -> Floats:
        if len(active) == 1:
            known, t = self.forecasts[0], self.plant.shared_t
            if known is None or t is None or t == len(known):
                return self.parts[self.drawn.item()].move(active)
            return known[t : t + 1]
        w = np.empty_like(self.plant.a)
        for number, part in enumerate(self.parts):
            facing = self.drawn == number
            w[facing] = part.move(active & facing)[facing]
        return w

    def forecast(self, copy: int) -> Floats | None:
        return self.forecasts[copy]
