"""Several disturbances, of which each episode meets one."""

from collections.abc import Sequence

import numpy as np

from dmac_gym._arrays import Floats, Mask
from dmac_gym.disturbances.base import Context, Disturbance


class OneOf(Disturbance):
    def __init__(self, context: Context, kinds: Sequence[type[Disturbance]]) -> None:
        super().__init__(context)
        self.parts = [kind(context) for kind in kinds]
        self.drawn = np.zeros(self.plant.copies, dtype=np.int64)

    def start(self, which: list[int]) -> None:
        for k in which:
            self.drawn[k] = self.context.rngs[k].integers(len(self.parts))
            self.parts[self.drawn[k]].start([k])

    def move(self, active: Mask) -> Floats:
        if len(active) == 1:
            w: Floats = self.parts[self.drawn[0]].move(active)
            return w
        w = np.empty_like(self.plant.a)
        for number, part in enumerate(self.parts):
            facing = self.drawn == number
            w[facing] = part.move(active & facing)[facing]
        return w

    def forecast(self, copy: int) -> Floats | None:
        w: Floats | None = self.parts[self.drawn[copy]].forecast(copy)
        return w
