"""Disturbances whose pushes are all drawn when an episode begins, so that it has an optimum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import USER_ERRORS, describe, require_finite
from dmac_gym._support.memory import require_memory
from dmac_gym.game.disturbances.base import Disturbance, Setting
from dmac_gym.networks.network import Network, per_node

Draw: TypeAlias = Callable[[np.random.Generator, Network, int], ArrayLike]
BURST_STEPS = 10


class AllAtOnce(Disturbance):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        work = f"drawing the pushes of {setting.horizon:,} steps at once"
        require_memory(8 * setting.horizon * self.plant.a.size, work, "use fewer copies or a shorter horizon")
        self.w = np.zeros((self.plant.copies, setting.horizon, self.plant.network.n_nodes))

    def draw(self, rng: np.random.Generator, steps: int, nodes: int) -> Floats:
        raise NotImplementedError

    def start(self, which: list[int]) -> None:
        for k in which:
            self.w[k] = self.draw(self.setting.rngs[k], *self.w.shape[1:])

    def move(self, active: Mask) -> Floats:
        return self.w[np.arange(len(active)), np.minimum(self.plant.t, self.setting.horizon - 1)]

    def forecast(self, copy: int) -> Floats:
        return np.array(self.w[copy])


class Square(AllAtOnce):
    """Each node has a size and a phase of its own, and all share a period of 10 to 50 steps."""

    def draw(self, rng: np.random.Generator, steps: int, nodes: int) -> Floats:
        sizes, period = rng.normal(0, math.sqrt(self.setting.power), nodes), rng.integers(10, 51)
        return np.where((np.arange(steps)[:, None] / period + rng.random(nodes)) % 1 < 0.5, sizes, -sizes)


class Bursts(AllAtOnce):
    """Each node has two bursts, at random times. Where they overlap, they add."""

    def draw(self, rng: np.random.Generator, steps: int, nodes: int) -> Floats:
        sizes = rng.normal(0, math.sqrt(5 * self.setting.power), (2, 1, nodes))
        since = np.arange(steps)[:, None] - rng.integers(max(steps - BURST_STEPS, 0) + 1, size=sizes.shape)
        return np.asarray(np.sum(sizes * ((since >= 0) & (since < BURST_STEPS)), axis=0))


@dataclass(frozen=True, eq=False)
class Drawn:
    """What `drawn` returns."""

    function: Draw
    __name__: str


def drawn(function: Draw) -> Drawn:
    """A disturbance from a function that gives all of an episode's pushes at once.

    Such an episode has an optimum, so it serves in the -v1 tasks and in `benchmark`, as `noise` does.

    Args:
        function: `(rng, network, horizon) -> w`, with a row for each step and a column for each node. Draw
            from `rng` alone, so that a seed repeats its episode.

    >>> import dmac_gym
    >>> walk = drawn(lambda rng, network, horizon: rng.normal(0, 0.1, (horizon, network.n_nodes)).cumsum(0))
    >>> dmac_gym.compare("tree:7", ["mpc", "hindsight"], walk, episodes=2).rows[0].cost_over_optimum > 1
    True
    """
    if not callable(function):
        raise ValueError(f"drawn takes a function (rng, network, horizon) -> w, not {function!r:.80}")
    return Drawn(function, getattr(function, "__name__", "<lambda>").replace("<lambda>", "drawn"))


class UsersDraws(AllAtOnce):
    def __init__(self, setting: Setting, function: Draw, name: str) -> None:
        super().__init__(setting)
        self.function, self.name = function, f"the disturbance {name}"

    def draw(self, rng: np.random.Generator, steps: int, nodes: int) -> Floats:
        try:
            returned = self.function(rng, self.plant.network, steps)
        except USER_ERRORS as error:
            raise ValueError(f"{self.name} failed: {describe(error)}") from error
        w = per_node(self.plant.network, name := f"what {self.name} returned", returned)
        if w.shape != (steps, nodes):
            raise ValueError(f"{name} has shape {w.shape}; return (horizon, nodes) = {steps, nodes}")
        require_finite(name, w)
        return w
