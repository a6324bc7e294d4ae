"""A batch of attacks that follow their gradients, of which the best are kept and mutated."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.attack.target import Rated, Target
from dmac_gym.game.scenario import Scenario, joined, leaks_by_step, unchecked
from dmac_gym.theory.spectrum import lowest_mode

MOMENTUM = 0.8
LONGEST_RHYTHM = 6


class Population:
    """Each member is the leaks `a` and a signal `w` of unit energy, and remembers its best form so far.

    The first members are `starts`. Only the nodes in `pushed`, by default all, are ever pushed.
    """

    def __init__(
        self,
        target: Target,
        starts: Sequence[Scenario],
        size: int,
        rng: np.random.Generator,
        pushed: Mask | None = None,
    ) -> None:
        self.network, self.horizon, self.given, self.rng = target.network, target.rules.horizon, target.a, rng
        self.pushed = np.ones(self.network.n_nodes, dtype=bool) if pushed is None else pushed
        members = [*starts[:size], *(self._drawn(k) for k in range(size - len(starts)))]
        batch = joined([unchecked(member.a, member.w * self.pushed) for member in members])
        self.a, self.w = leaks_by_step(batch) if target.drifts else batch.a, _unit(batch.w)
        self.velocity = np.zeros_like(self.w)
        # Members differ in their stride and in how far they smooth the estimator's jumps.
        self.stride = self._log_uniform(0.1, 0.6, size)
        self.width = self._log_uniform(0.02, 0.5, size)
        self.best_a, self.best_w, self.best_gain = self.a.copy(), self.w.copy(), np.full(size, -np.inf)

    def record(self, gains: Floats) -> None:
        better = gains > self.best_gain
        self.best_gain[better], self.best_w[:, better] = gains[better], self.w[:, better]
        self.best_a[:, better] = self.a[:, better]

    def best(self) -> list[Rated]:
        forms = (unchecked(self.best_a[:, k].copy(), self.best_w[:, k].copy()) for k in self._ranking())
        return list(map(Rated, self.best_gain[self._ranking()], forms))

    def adopt(self, batch: Scenario, members: slice) -> None:
        self.a[:, members], self.w[:, members] = batch.a[:, members], _unit(batch.w[:, members])

    def climb(self, gradient: Floats, pace: float) -> None:
        """Turn each signal towards its gradient, by an angle of about `pace` times its stride."""
        gradient = np.nan_to_num(gradient, copy=False, posinf=0, neginf=0)
        gradient *= self.pushed
        gradient -= self.w * np.einsum("tkn,tkn->k", gradient, self.w)[:, None]
        self.velocity *= MOMENTUM
        self.velocity += _unit(gradient)
        self.w = _unit(self.w + pace * (1 - MOMENTUM) * self.stride[:, None] * self.velocity)

    def select(self, pace: float, size: int) -> None:
        """Go on with `size` members: the strongest as one half, and mutants of them as the other."""
        kept, strong = self._ranking()[:size], (size + 1) // 2
        self.a, self.best_a, self.stride = (
            self.a.take(kept, axis=1),
            self.best_a.take(kept, axis=1),
            self.stride[kept],
        )
        # Written in place, since the search keeps a reference to this array while the size is unchanged.
        self.width[:size] = self.width[kept]
        self.width = self.width[:size]
        self.w, self.velocity = self.w.take(kept, axis=1), self.velocity.take(kept, axis=1)
        self.best_w, self.best_gain = self.best_w.take(kept, axis=1), self.best_gain[kept]
        for child in range(strong, size):
            parent = int(strong * self.rng.random() ** 2)
            self.a[:, child], signal = self.best_a[:, parent], self.best_w[:, parent]
            if self.given is None and self.rng.random() < 0.35:
                self._change_leaks(child, signal)
            else:
                signal = self._vary(signal, pace)
            self.w[:, child], self.velocity[:, child], self.best_gain[child] = signal, 0, -np.inf
            self.stride[child] = min(self.stride[parent] * self._log_uniform(0.5, 2, 1)[0], 1)
            self.width[child] = self.width[parent] * self._log_uniform(0.5, 2, 1)[0]
        self.w = _unit(self.w)

    def _ranking(self) -> Ints:
        return np.argsort(-self.best_gain, kind="stable")

    @cached_property
    def _slow_push(self) -> Scenario:
        """The steady push that is worst for H∞."""
        a = self.network.highest if self.given is None else self.given
        return unchecked(a, np.outer(self._arch(), lowest_mode(self.network, a)[1]))

    def _drawn(self, k: int) -> Scenario:
        """The slow push; an alternating signal; then, in turn, the slow push in a rhythm and random waves."""
        network, a = self.network, self.given
        if k == 0:
            return self._slow_push
        if k == 1:
            return unchecked(network.lowest if a is None else a, self._wave(np.pi))
        if k % 3 != 0:
            return unchecked(self._slow_push.a, self._slow_push.w * self._rhythm())
        if a is None:
            drawn = network.candidates[np.arange(network.n_nodes), self.rng.integers(network.n_candidates)]
            a = (network.lowest, network.highest, drawn)[k // 3 % 3]
        frequencies = (0.0, np.pi, self.rng.uniform(0, np.pi))
        return unchecked(
            a, np.sum([self.rng.random() ** 3 * self._wave(each) for each in frequencies], axis=0)
        )

    def _rhythm(self) -> Floats:
        """Factors that dip every few steps, at all nodes at once or in turn. They mislead an estimator."""
        period = self.rng.integers(2, LONGEST_RHYTHM + 1)
        phases = self.rng.integers(period, size=self.rng.choice([1, self.network.n_nodes]))
        dips = np.arange(self.horizon)[:, None] % period == phases
        factors: Floats = 1 + self.rng.uniform(0.3, 1) * (1 / period - dips)
        return factors

    def _arch(self) -> Floats:
        """Over a finite horizon, the worst signal of a linear loop rises and falls like this."""
        return np.sin(np.pi * np.arange(1, self.horizon + 1) / (self.horizon + 1))

    def _wave(self, frequency: float) -> Floats:
        cosine = np.cos(frequency * np.arange(self.horizon) + self.rng.uniform(-1, 1))
        return np.outer(self._arch() * cosine, self.rng.standard_normal(self.network.n_nodes) * self.pushed)

    def _vary(self, signal: Floats, pace: float) -> Floats:
        """Give the signal a new rhythm, or add a wave at the nodes where it is strong."""
        if self.rng.random() < 0.5:
            envelope: Floats = gaussian_filter1d(signal, 2, axis=0)
            return envelope * self._rhythm()
        frequency = self.rng.choice([0, np.pi, self.rng.uniform(0, np.pi)])
        wave = self._wave(frequency) * np.sqrt(self._reach(signal))
        varied: Floats = signal + wave * (self._log_uniform(0.1, 1, 1)[0] * pace / np.linalg.norm(wave))
        return varied

    def _change_leaks(self, k: int, signal: Floats) -> None:
        reach = np.sqrt(self._reach(signal))
        nodes: Ints = self.rng.choice(len(reach), size=self.rng.integers(1, 4), p=reach / reach.sum())
        self.a[:, k, nodes] = self.network.candidates[
            nodes, self.rng.integers(self.network.n_candidates[nodes])
        ]

    def _reach(self, signal: Floats) -> Floats:
        """Per node, the signal's energy there and a share of that at its neighbours."""
        energy = (signal**2).sum(axis=0)
        edges = self.network.edges
        reach: Floats = energy + 0.2 * np.bincount(edges.ravel(), energy[edges[:, ::-1].ravel()], len(energy))
        return reach

    def _log_uniform(self, low: float, high: float, size: int) -> Floats:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))


def _unit(signals: Floats) -> Floats:
    signals /= np.sqrt(np.einsum("tkn,tkn->k", signals, signals))[:, None] + 1e-300
    return signals
