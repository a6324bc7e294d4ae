"""What a real plant adds to the paper's: slow and weak pumps, sensors that err, and leaks that change."""

from collections.abc import Sequence

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import LARGEST
from dmac_gym._support.compiled import compiled
from dmac_gym.game.dynamics.draws import Draws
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
        # The flows wait in a ring buffer, whose row `head` acts next. New flows go to the free row before
        # it, so a step that is then refused has overwritten nothing.
        self.ring, self.head = np.zeros((copies, delay + 1, network.n_edges)), 0
        self._rows_twice = np.tile(np.arange(delay + 1), 2)

    def restart(self, which: Ints) -> None:
        self.ring[which] = 0.0

    def acting(self, chosen: Floats, active: Mask) -> Floats | None:
        """Queue `chosen`, and return the flows that act in this step. None if `chosen` is out of range."""
        acting = np.empty(chosen.shape)
        return acting if _send(chosen, self.limit, active, self.ring, self.head, acting) else None

    def advance(self) -> None:
        self.head = (self.head + 1) % (self.delay + 1)

    def in_transit(self) -> Floats:
        return self.ring.take(self._rows_twice[self.head : self.head + self.delay], 1)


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
        self._settings = probability, network.candidates, network.n_candidates
        self.chances = Draws(rngs, network.n_nodes, horizon, 1.0, uniform=True)

    def apply(self, a: Floats, t: int | Ints, active: Mask) -> None:
        _redraw(self.chances.at(t, active), *self._settings, active, a)

    def forecast(self, copy: int, a: Floats, steps: int) -> Floats:
        """`(steps, N)`: the `a` of each step of an episode that is about to begin. It uses up no draws."""
        path, current = np.empty((steps, len(a))), a[None].copy()
        _trace_drift(self.chances.forecast(copy, steps), *self._settings, current, path)
        return path


@compiled
def _send(chosen: Floats, limit: float, active: Mask, ring: Floats, head: int, acting: Floats) -> bool:
    in_range = True
    for k in range(len(chosen)):
        flows, sent, due, out = chosen[k], ring[k, head - 1], ring[k, head], acting[k]
        fits = True
        for e in range(len(flows)):
            sent[e] = min(max(flows[e], -limit), limit)
            fits &= (abs(flows[e]) < np.inf) & (abs(sent[e]) < LARGEST)
        for e in range(len(flows)):
            out[e] = due[e]
        in_range &= fits or not active[k]
    return in_range


@compiled
def _redraw(
    chances: Floats, probability: float, candidates: Floats, counts: Ints, active: Mask, a: Floats
) -> None:
    for k in range(len(a)):
        if active[k]:
            for i in range(a.shape[1]):
                # A draw below `probability` is uniform on [0, probability), so it can pick the candidate too.
                if chances[k, i] < probability:
                    a[k, i] = candidates[i, min(int(chances[k, i] / probability * counts[i]), counts[i] - 1)]


@compiled
def _trace_drift(
    chances: Floats, probability: float, candidates: Floats, counts: Ints, a: Floats, path: Floats
) -> None:
    active = np.ones(1, np.bool_)
    for t in range(len(path)):
        for i in range(a.shape[1]):
            path[t, i] = a[0, i]
        _redraw(chances[t : t + 1], probability, candidates, counts, active, a)
