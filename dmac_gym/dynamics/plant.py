"""The state of a batch of copies of one network."""

from functools import partial

import numpy as np

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._checks import require_finite
from dmac_gym.dynamics import kernels
from dmac_gym.dynamics.threads import in_threads, thread_count
from dmac_gym.networks import Network


class StateOverflow(OverflowError, ValueError):
    """The state would leave the range of a float32 observation."""


class Plant:
    """K copies of a network, each with its own true `a`, state and clock."""

    def __init__(self, network: Network, copies: int) -> None:
        self.network = network
        self.copies = copies
        self.everyone = np.ones(copies, dtype=bool)
        self.a = np.zeros((copies, network.n_nodes))
        self.state = np.zeros((kernels.STATE_ROWS, copies, network.n_nodes))
        self.last_u: Floats = np.zeros((copies, network.n_edges))
        self.shared_t: int | None = 0  # the time, while all copies agree on it
        self._steps = 0
        self._started = np.zeros(copies, dtype=np.int64)
        # A step writes here and then swaps, so that a refused step changes nothing.
        self._spare = np.zeros_like(self.state)
        self._threads = thread_count(copies, network.n_nodes)
        self._observation_shape = (copies, network.n_nodes, len(kernels.FEATURES))
        constants = [network.lowest, network.highest, network.degree, np.full(network.n_nodes, network.b)]
        repeats = min(copies, max(1, kernels.CHUNK // network.n_nodes))
        self._graph = (
            network.edges.astype(np.uint32),
            network.b,
            np.tile(network.candidates, (repeats, 1)).T.copy(),
            np.tile(np.stack(constants, axis=1, dtype=np.float32), (repeats, 1)),
        )

    @property
    def t(self) -> Ints:
        """Steps since each copy's start, `(K,)`."""
        return self._steps - self._started

    @property
    def x(self) -> Floats:
        """A `(K, N)` view that later steps overwrite."""
        levels: Floats = self.state[kernels.LEVEL]
        return levels

    def restart(self, which: Ints, a: Floats, x0: Floats) -> None:
        self.a[which] = a
        self.state[:, which] = 0.0
        self.state[kernels.LEVEL, which] = x0
        self.last_u = self.last_u.copy()  # it may be the caller's array
        self.last_u[which] = 0.0
        self._started[which] = self._steps
        self.shared_t = None if self.t.any() else 0

    def observe(self) -> Floats:
        """A fresh float32 `(K, N, 10)`."""
        observation = np.empty(self._observation_shape, np.float32)
        kernels.observe(self.state, *self._graph[2:], observation, 0, self.copies)
        return observation

    def step(self, u: Floats, w: Floats, active: Mask) -> tuple[Floats, Floats]:
        """The new observation, and `(2, K)` totals: |x|² + |u|², and |w|².

        `u` is `(K, E)` and `w` is `(K, N)`, both contiguous float64. The kernel trusts those shapes.
        """
        observation = np.empty(self._observation_shape, np.float32)
        totals = np.empty((2, self.copies))
        arguments = (*self._graph, self.a, self.state, u, w, active, self._spare, observation, totals)
        if self._threads == 1:
            in_range = kernels.step(*arguments, 0, self.copies)
        else:
            in_range = all(in_threads(partial(kernels.step, *arguments), self.copies, self._threads))
        if not in_range:
            require_finite_action(u, active)
            raise StateOverflow(
                f"the state would overflow at step {self.t.max()}: levels must stay below "
                f"{kernels.LARGEST:g}, and the largest |x|, |u| and |w| are {np.abs(self.x).max():.3g}, "
                f"{np.abs(u).max():.3g} and {np.abs(w).max():.3g}; use smaller inputs or a stable controller"
            )
        self.state, self._spare, self.last_u = self._spare, self.state, u
        self._steps += 1
        if self.shared_t is not None:
            self.shared_t += 1
        return observation, totals

    def node_costs(self, gamma: float) -> Floats:
        """Each node's share of the last stage cost: its own x and w terms, and half of each edge's u²."""
        shares: Floats = self.state[kernels.PREVIOUS_LEVEL] ** 2 - (gamma * self.state[kernels.LAST_W]) ** 2
        for ends in self.network.edges.T:
            np.add.at(shares.T, ends, self.last_u.T**2 / 2)
        return shares


def require_finite_action(batch: Floats, active: Mask) -> None:
    if not kernels.all_finite(batch):
        require_finite("the action", np.where(active[:, None], batch, 0)[0 if len(batch) == 1 else ...])


def limit_power(w: Floats, power: float) -> Floats:
    """Scale down, in place, each row of the float64 `w` whose |w|² exceeds N·power."""
    peak = np.abs(w).max(axis=1, keepdims=True)
    if not np.isfinite(peak).all():
        require_finite("the action", w[0] if len(w) == 1 else w)
    w /= np.maximum(peak / 1e100, 1)  # so that the squares cannot overflow
    w /= np.sqrt(np.maximum((w * w).mean(axis=1, keepdims=True) / power, 1))
    return w


def downhill_flows(network: Network, v: Floats, dtype: type = np.float64) -> Floats:
    """u = −Bᵀv for `(K, N)` potentials: each edge carries material from its higher end to its lower."""
    flows: Floats = np.empty((len(v), network.n_edges), dtype)
    kernels.downhill(network.edges, network.b, _rows(v, network.n_nodes), flows)
    return flows


def net_outflows(network: Network, u: Floats) -> Floats:
    """−Bu for `(K, E)` flows: the transpose of `downhill_flows`."""
    outflows = np.zeros((len(u), network.n_nodes))
    kernels.outflow(network.edges, network.b, _rows(u, network.n_edges), outflows)
    return outflows


def _rows(values: Floats, width: int) -> Floats:
    """The kernels check no bounds."""
    if values.shape[1:] != (width,):
        raise ValueError(f"got shape {values.shape}, but this network needs (copies, {width})")
    return np.ascontiguousarray(values, np.float64)
