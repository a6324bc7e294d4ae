"""Random numbers for every copy, node and step."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._compiled import compiled
from dmac_gym.dynamics.threads import in_threads, thread_count

# Seeded episodes rest on this number: it decides how far a generator has moved when an episode ends.
DRAWS_PER_CALL = 10_000
LONG_DRAW = 2048  # from here on, compiled draws and threads gain more than they cost to start
GROUP = 32  # copies whose short draws are put in place together, while they are still in the cache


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
        self.long = self.rows * n_nodes >= LONG_DRAW
        self.threads = thread_count(len(rngs), n_nodes) if self.long else 1

    def at(self, t: int | Ints, active: Mask) -> Floats:
        """`(K, N)`. Ask once per step: `t` is the time of all copies, or of each."""
        if isinstance(t, int):
            row = t % self.rows
            if row == 0:
                in_threads(partial(self._draw, active), len(active), self.threads)
            values: Floats = self.block[row]
            return values
        rows = t % self.rows
        for k in np.flatnonzero(active & (rows == 0)).tolist():
            self._draw(active, k, k + 1)
        return self.block[rows, np.arange(len(rows))]

    def _draw(self, active: Mask, start: int, stop: int) -> None:
        rngs = self.rngs
        if self.long:
            for k in filter(active.item, range(start, stop)):
                _fill(rngs[k], self.uniform, self.scale, self.block, k)
            return
        draw = np.random.Generator.random if self.uniform else np.random.Generator.standard_normal
        group = np.zeros((min(GROUP, stop - start), self.rows, self.block.shape[2]))
        parts = list(group)
        for first in range(start, stop, GROUP):
            copies = range(first, min(first + GROUP, stop))
            for k in filter(active.item, copies):
                draw(rngs[k], out=parts[k - first])
            _place(group[: len(copies)], self.scale, self.block, first)


@compiled
def _fill(rng: np.random.Generator, uniform: bool, scale: float, block: Floats, copy: int) -> None:
    """NumPy's own draws, in about half its time."""
    for row in range(len(block)):
        values = block[row, copy]
        if uniform:
            for i in range(len(values)):
                values[i] = scale * rng.random()
        else:
            for i in range(len(values)):
                values[i] = scale * rng.standard_normal()


@compiled
def _place(group: Floats, scale: float, block: Floats, first: int) -> None:
    for row in range(len(block)):
        into = block[row, first : first + len(group)]
        for k in range(len(group)):
            for i in range(into.shape[1]):
                into[k, i] = scale * group[k, row, i]
