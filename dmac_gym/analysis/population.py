"""A batch of candidate attacks that climb, compete and mutate."""

import numpy as np

from dmac_gym._arrays import Floats, Ints
from dmac_gym.networks import Network
from dmac_gym.theory.spectrum import lowest_mode

MOMENTUM = 0.7


class Population:
    """Each member is a model `a` and a signal `w` of unit energy, and remembers its best signal so far."""

    def __init__(
        self, network: Network, a: Floats | None, size: int, horizon: int, rng: np.random.Generator
    ) -> None:
        self.network, self.rng, self.size, self.horizon = network, rng, size, horizon
        self.searches_models = a is None
        self.a = np.stack([self._first_model(k) if a is None else a for k in range(size)])
        self.w = _unit(np.stack([self._first_signal(k) for k in range(size)], axis=1))
        self.velocity = np.zeros_like(self.w)
        # Members differ in their stride and in how far they smooth the estimator's jumps.
        self.stride = self._log_uniform(0.1, 0.6, size)
        self.width = self._log_uniform(0.02, 0.5, size)
        self.best_w, self.best_cost = self.w.copy(), np.full(size, -np.inf)

    def record(self, cost: Floats) -> None:
        better = cost > self.best_cost
        self.best_cost[better], self.best_w[:, better] = cost[better], self.w[:, better]

    def climb(self, gradient: Floats, pace: float) -> None:
        """Turn each signal towards its gradient, by an angle of about `pace` times its stride."""
        gradient = np.nan_to_num(gradient, copy=False, posinf=0, neginf=0)
        gradient -= self.w * np.einsum("tkn,tkn->k", gradient, self.w)[:, None]
        self.velocity *= MOMENTUM
        self.velocity += _unit(gradient)
        self.w = _unit(self.w + pace * (1 - MOMENTUM) * self.stride[:, None] * self.velocity)

    def select(self, pace: float) -> None:
        """Replace the weaker half by mutants of the stronger."""
        ranking = np.argsort(-self.best_cost, kind="stable")
        strong, weak = np.split(ranking, [(self.size + 1) // 2])
        for child in weak:
            parent = strong[int(len(strong) * self.rng.random() ** 2)]
            self.a[child], signal = self.a[parent], self.best_w[:, parent]
            if self.searches_models and self.rng.random() < 0.5:
                self._change_model(child, signal)
            else:
                signal = self._vary(signal, pace)
            self.w[:, child], self.velocity[:, child], self.best_cost[child] = signal, 0, -np.inf
            self.stride[child] = min(self.stride[parent] * self._log_uniform(0.5, 2, 1)[0], 1)
            self.width[child] = self.width[parent] * self._log_uniform(0.5, 2, 1)[0]
        self.w = _unit(self.w)

    def _first_model(self, k: int) -> Floats:
        network = self.network
        drawn: Floats = network.candidates[
            np.arange(network.n_nodes), self.rng.integers(network.n_candidates)
        ]
        return (network.highest, network.lowest, network.highest, drawn)[k % 4]

    def _first_signal(self, k: int) -> Floats:
        """The slow mode that is worst for H∞; then an alternating signal; then mixtures of waves."""
        if k == 0:
            return np.outer(self._arch(), lowest_mode(self.network, self.a[0])[1])
        if k == 1:
            return self._wave(np.pi)
        frequencies = (0.0, np.pi, self.rng.uniform(0, np.pi))
        mixture: Floats = np.sum([self.rng.random() ** 3 * self._wave(each) for each in frequencies], axis=0)
        return mixture

    def _arch(self) -> Floats:
        """Over a finite horizon, the worst signal of a linear loop rises and falls like this."""
        return np.sin(np.pi * np.arange(1, self.horizon + 1) / (self.horizon + 1))

    def _wave(self, frequency: float) -> Floats:
        cosine = np.cos(frequency * np.arange(self.horizon) + self.rng.uniform(-1, 1))
        return np.outer(self._arch() * cosine, self.rng.standard_normal(self.network.n_nodes))

    def _vary(self, signal: Floats, pace: float) -> Floats:
        """Shift the signal in time, or add a wave at the nodes where it is strong."""
        if self.rng.random() < 0.2:
            return np.roll(signal, self.rng.integers(-3, 4), axis=0)
        wave = self._wave(self.rng.choice([0, np.pi, self.rng.uniform(0, np.pi)])) * np.sqrt(
            self._reach(signal)
        )
        varied: Floats = signal + wave * (self._log_uniform(0.1, 1, 1)[0] * pace / np.linalg.norm(wave))
        return varied

    def _change_model(self, k: int, signal: Floats) -> None:
        reach = np.sqrt(self._reach(signal))
        nodes: Ints = self.rng.choice(len(reach), size=self.rng.integers(1, 4), p=reach / reach.sum())
        self.a[k, nodes] = self.network.candidates[nodes, self.rng.integers(self.network.n_candidates[nodes])]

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
