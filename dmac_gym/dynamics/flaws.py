"""What a real plant adds to the paper's: slow and weak pumps, sensors that err, and leaks that change."""

from collections.abc import Sequence

import numpy as np

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._checks import LARGEST
from dmac_gym._compiled import compiled
from dmac_gym.dynamics.draws import Draws
from dmac_gym.networks import Network

MAX_IN_TRANSIT = 500_000_000


class Actuator:
    """Clips each flow to ±`limit`, and holds it back for `delay` steps."""

    def __init__(self, network: Network, copies: int, delay: int, limit: float) -> None:
        if (held := delay * copies * network.n_edges) > MAX_IN_TRANSIT:
            raise ValueError(
                f"delay is {delay}, which puts {held:,} flows in transit, above the limit of "
                f"{MAX_IN_TRANSIT:,}; use a shorter delay, a smaller network or fewer copies"
            )
        self.delay, self.limit = delay, limit
        # A ring whose row `head` acts next. The row before that is free, so a refused step loses nothing.
        self.ring, self.head = np.zeros((delay + 1, copies, network.n_edges)), 0

    def restart(self, which: Ints) -> None:
        self.ring[:, which] = 0.0

    def acting(self, chosen: Floats, active: Mask) -> Floats | None:
        """The flows that act in the step in which `chosen` sets out. None if that is out of range."""
        acting = np.empty(chosen.shape)
        return acting if _send(chosen, self.limit, active, self.ring, self.head, acting) else None

    def advance(self) -> None:
        self.head = (self.head + 1) % (self.delay + 1)

    def in_transit(self) -> Floats:
        flows = np.empty((self.ring.shape[1], self.delay, self.ring.shape[2]))
        _unroll(self.ring, self.head, flows)
        return flows


class Sensor:
    """Measures each level once, with a normal error."""

    def __init__(
        self, network: Network, horizon: int, rngs: Sequence[np.random.Generator], std: float
    ) -> None:
        self.errors = Draws(rngs, network.n_nodes, horizon, std)

    def first_reading(self, which: Ints, x0: Floats) -> Floats:
        errors = [self.errors.rngs[k].standard_normal(x0.shape[1]) for k in which.tolist()]
        reading: Floats = x0 + self.errors.scale * np.array(errors)
        return reading


class Drift:
    """After each step, each node draws its `a` anew from its candidates with some probability."""

    def __init__(
        self, network: Network, horizon: int, rngs: Sequence[np.random.Generator], probability: float
    ) -> None:
        self.network, self.probability = network, probability
        self.chances = Draws(rngs, network.n_nodes, horizon, 1.0, uniform=True)

    def apply(self, a: Floats, t: int | Ints, active: Mask) -> None:
        network = self.network
        _redraw(
            self.chances.at(t, active), self.probability, network.candidates, network.n_candidates, active, a
        )

    def forecast(self, copy: int, a: Floats, steps: int) -> Floats:
        """`(steps, N)`: the `a` of each step of an episode that is about to begin. It uses up no draws."""
        network, chances = self.network, self.chances.forecast(copy, steps)
        # Each row takes the redraws of the step before it, and 0 where there is none.
        path, every = np.zeros((steps + 1, len(a))), np.ones(steps, dtype=bool)
        path[0] = a
        _redraw(chances, self.probability, network.candidates, network.n_candidates, every, path[1:])
        last = np.maximum.accumulate((path > 0) * np.arange(steps + 1)[:, None])
        return np.take_along_axis(path, last[:-1], axis=0)


@compiled
def _send(chosen: Floats, limit: float, active: Mask, ring: Floats, head: int, acting: Floats) -> bool:
    in_range = True
    for k in range(len(chosen)):
        flows, sent, due, out = chosen[k], ring[head - 1, k], ring[head, k], acting[k]
        fits = True
        for e in range(len(flows)):
            sent[e] = min(max(flows[e], -limit), limit)
            fits &= (abs(flows[e]) < np.inf) & (abs(sent[e]) < LARGEST)
        for e in range(len(flows)):
            out[e] = due[e]
        in_range &= fits or not active[k]
    return in_range


@compiled
def _unroll(ring: Floats, head: int, out: Floats) -> None:
    for k in range(len(out)):
        for step in range(out.shape[1]):
            for e in range(out.shape[2]):
                out[k, step, e] = ring[(head + step) % len(ring), k, e]


@compiled
def _redraw(
    chances: Floats, probability: float, candidates: Floats, counts: Ints, active: Mask, a: Floats
) -> None:
    for k in range(len(a)):
        if active[k]:
            for i in range(a.shape[1]):
                # A number below the probability is still uniform there, so it picks the candidate too.
                if chances[k, i] < probability:
                    a[k, i] = candidates[i, min(int(chances[k, i] / probability * counts[i]), counts[i] - 1)]
