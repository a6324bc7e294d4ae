"""Random numbers for every copy, node and step."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.game.dynamics.threads import in_threads, thread_count

# A change would alter seeded episodes, since this decides how far a generator has moved when an episode ends.
DRAWS_PER_CALL = 10_000
COPIES_PER_WRITE = 32


class Draws:
    """Normal numbers times `scale`, or with `uniform`, numbers from [0, `scale`). Each copy has a generator.

    Several steps are drawn at once, since on a small network a call to the generator outweighs its draws.
    """

    def __init__(
        self,
        rngs: Sequence[np.random.Generator],
        n_nodes: int,
        horizon: int,
        scale: float,
        uniform: bool = False,
    ) -> None:
        self.rngs, self.scale, self.uniform = rngs, scale, uniform
        self.rows = min(horizon, max(1, DRAWS_PER_CALL // n_nodes))
        self.block: Floats = np.zeros((self.rows, len(rngs), n_nodes))
        self.threads = thread_count(len(rngs), self.rows * n_nodes)

    def at(self, t: int | Ints, active: Mask) -> Floats:
        """The `(K, N)` draws of step `t`, which is one number or one per copy. Ask only once per step."""
        if isinstance(t, int):
            row = t % self.rows
            if row == 0:
                self._draw(active)
            values: Floats = self.block[row]
            return values
        rows = t % self.rows
        self._draw(active & (rows == 0))
        return self.block[rows, np.arange(len(rows))]

    def forecast(self, copy: int, steps: int) -> Floats:
        """`(steps, N)`: what this copy will draw in the episode that begins. It uses up no draws."""
        rng = self.rngs[copy]
        state = rng.bit_generator.state
        values = np.empty((steps, self.block.shape[2]))
        self._fill_one(copy, values)
        rng.bit_generator.state = state
        return self.scale * values

    def _draw(self, due: Mask) -> None:
        in_threads(partial(self._fill, due), len(due), self.threads)  # a generator releases the GIL

    def _fill(self, due: Mask, start: int, stop: int) -> None:
        which = (start + due[start:stop].nonzero()[0]).tolist()
        if self.block[:, 0].flags.c_contiguous:
            for k in which:
                self._fill_one(k, self.block[:, k])
                self.block[:, k] *= self.scale
            return
        # A copy's rows lie far apart in `block`, so it is quicker to write several copies at once.
        for first in range(0, len(which), COPIES_PER_WRITE):
            group = which[first : first + COPIES_PER_WRITE]
            drawn = np.empty((len(group), *self.block[:, 0].shape))
            for k, out in zip(group, drawn, strict=True):
                self._fill_one(k, out)
            drawn *= self.scale
            self.block[:, group] = drawn.swapaxes(0, 1)

    def _fill_one(self, copy: int, out: Floats) -> None:
        rng = self.rngs[copy]
        (rng.random if self.uniform else rng.standard_normal)(out=out)
