"""Disturbances that ignore the state. All but `none` have mean power `power` per node."""

from functools import partial

import numpy as np

from dmac_gym._arrays import Floats, Mask
from dmac_gym._compiled import compiled
from dmac_gym.disturbances.base import Disturbance, Scene
from dmac_gym.dynamics.threads import in_threads, thread_count
from dmac_gym.theory.spectrum import lowest_mode


class Calm(Disturbance):
    """w = 0. Subclasses hold another constant through each episode."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.w = np.zeros_like(self.plant.a)

    def move(self, active: Mask) -> Floats:
        return self.w


class Step(Calm):
    def start(self, which: list[int]) -> None:
        for k in which:
            self.w[k] = self.scene.rngs[k].normal(0, np.sqrt(self.scene.power), self.w.shape[1])


class Worst(Calm):
    """Along the direction that attains the H∞ gain of the true model."""

    def start(self, which: list[int]) -> None:
        network = self.plant.network
        for k in which:
            self.w[k] = np.sqrt(network.n_nodes * self.scene.power) * lowest_mode(network, self.plant.a[k])[1]


class Sine(Disturbance):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.frequency, self.phase = np.zeros((2, *self.plant.a.shape))

    def start(self, which: list[int]) -> None:
        for k in which:
            self.frequency[k] = self.scene.rngs[k].uniform(0, 0.5, self.plant.network.n_nodes)
            self.phase[k] = self.scene.rngs[k].uniform(0, 2 * np.pi, self.plant.network.n_nodes)

    def move(self, active: Mask) -> Floats:
        w: Floats = np.sin(self.frequency * self.plant.t[:, None] + self.phase)
        w *= np.sqrt(2 * self.scene.power)
        return w


class Noise(Disturbance):
    """Drawn several steps at a time, since on a small network a call to the generator outweighs its draws."""

    DRAWS_PER_CALL = 10_000
    LONG_DRAW = 2048  # from here on, compiled draws and threads gain more than they cost to start
    GROUP = 32  # copies whose short draws are put in place together, while they are still in the cache

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        copies, n_nodes = self.plant.a.shape
        self.rows = min(scene.horizon, max(1, self.DRAWS_PER_CALL // n_nodes))
        self.block: Floats = np.zeros((self.rows, copies, n_nodes))
        self.long = self.rows * n_nodes >= self.LONG_DRAW
        self.threads = thread_count(copies, n_nodes) if self.long else 1

    def move(self, active: Mask) -> Floats:
        t = self.plant.shared_t
        if t is None:
            rows = self.plant.t % self.rows
            for k in np.flatnonzero(active & (rows == 0)).tolist():
                self._draw(active, k, k + 1)
            return self.block[rows, np.arange(len(rows))]
        row = t % self.rows
        if row == 0:
            in_threads(partial(self._draw, active), len(active), self.threads)
        w: Floats = self.block[row]
        return w

    def _draw(self, active: Mask, start: int, stop: int) -> None:
        rngs, scale = self.scene.rngs, self.scene.power**0.5
        if self.long:
            for k in filter(active.item, range(start, stop)):
                _fill_normal(rngs[k], scale, self.block, k)
            return
        group = np.zeros((min(self.GROUP, stop - start), self.rows, self.block.shape[2]))
        parts = list(group)
        for first in range(start, stop, self.GROUP):
            copies = range(first, min(first + self.GROUP, stop))
            for k in filter(active.item, copies):
                rngs[k].standard_normal(out=parts[k - first])
            _place(group[: len(copies)], scale, self.block, first)


@compiled
def _fill_normal(rng: np.random.Generator, scale: float, block: Floats, copy: int) -> None:
    """NumPy's own draws, in about half its time."""
    for row in range(len(block)):
        w = block[row, copy]
        for i in range(len(w)):
            w[i] = scale * rng.standard_normal()


@compiled
def _place(group: Floats, scale: float, block: Floats, first: int) -> None:
    for row in range(len(block)):
        into = block[row, first : first + len(group)]
        for k in range(len(group)):
            for i in range(into.shape[1]):
                into[k, i] = scale * group[k, row, i]
