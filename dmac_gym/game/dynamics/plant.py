"""The plant: a batch of copies of one network, with their state and their step."""

from functools import partial

import numpy as np

from dmac_gym._support.arrays import FLOAT32, INT64, Floats, Ints, Mask
from dmac_gym._support.checks import LARGEST, require_finite
from dmac_gym.game.dynamics import kernels
from dmac_gym.game.dynamics.flaws import Actuator, Drift, Sensor
from dmac_gym.game.dynamics.threads import in_threads, thread_count
from dmac_gym.game.scenario import Scenario, leaks_of
from dmac_gym.networks import Network
from dmac_gym.theory.operators import ends_of


class StateOverflow(OverflowError, ValueError):
    """The state would leave the range of a float32 observation."""


class Plant:
    """K copies of a network, each with its own true `a`, state and clock. A flaw that is None is absent."""

    def __init__(
        self,
        network: Network,
        copies: int,
        actuator: Actuator | None = None,
        sensor: Sensor | None = None,
        drift: Drift | None = None,
    ) -> None:
        self.network, self.copies = network, copies
        self.actuator, self.sensor, self.drift = actuator, sensor, drift
        self.everyone = np.ones(copies, dtype=bool)
        self.a = np.zeros((copies, network.n_nodes))
        self.first_a = self.a.copy() if drift else self.a  # at the start of the episode
        rows = kernels.TRUE_PREVIOUS_LEVEL + 1 if sensor else kernels.STATE_ROWS
        self.state = np.zeros((rows, copies, network.n_nodes))
        self._true_row = kernels.TRUE_LEVEL if sensor else kernels.LEVEL
        self.last_u: Floats = np.zeros((copies, network.n_edges))  # the flows that acted
        self.scripted = np.zeros(copies, dtype=bool)  # the copies that follow a scenario
        self._script: Floats | None = None  # (2, T + 1, K, N): their leaks and errors, if the flaws need them
        # The steps since each copy's start. While all copies agree it is a single int, which is quicker.
        self.t: int | Ints = 0
        # A step writes here and then swaps this with `state`, so that a refused step changes nothing.
        self._next_state = np.zeros_like(self.state)
        self._error: Floats | None = None  # the sensors' error; kept if a step is refused, for the next try
        self._threads = thread_count(copies, network.n_nodes)
        self._observation_shape = (copies, network.n_nodes, len(kernels.FEATURES))
        self._totals_shape, self._all_copies = (2, copies), (0, copies)
        constants = [network.lowest, network.highest, network.degree, np.full(network.n_nodes, network.b)]
        repeats = min(copies, max(1, kernels.CHUNK // network.n_nodes))
        self._graph = (
            ends_of(network),
            network.b,
            np.tile(network.candidates, (repeats, 1)).T.copy(),
            np.tile(np.stack(constants, axis=1, dtype=np.float32), (repeats, 1)),
        )

    def times(self) -> Ints:
        """`t` for each copy, as a fresh `(K,)`."""
        times = np.empty(self.copies, INT64)
        times[...] = self.t
        return times

    @property
    def x(self) -> Floats:
        """The true levels, `(K, N)`. Later steps overwrite this array."""
        levels: Floats = self.state[self._true_row]
        return levels

    @property
    def previous_x(self) -> Floats:
        levels: Floats = self.state[self._true_row + 1]
        return levels

    @property
    def last_w(self) -> Floats:
        w: Floats = self.state[kernels.LAST_W]
        return w

    def in_transit(self) -> Floats:
        """A fresh `(K, delay, E)`: the flows that are chosen and have yet to act, the next one first."""
        if self.actuator is None:
            return np.zeros((self.copies, 0, self.network.n_edges))
        return self.actuator.in_transit()

    def restart(self, which: Ints, a: Floats, x0: Floats) -> None:
        self.a[which], self.scripted[which] = a, False
        self.state[:, which] = 0.0
        self.state[self._true_row, which] = x0
        if self.actuator:
            self.actuator.restart(which)
        if self.sensor:
            self.state[kernels.LEVEL, which], self._error = self.sensor.first_reading(which, x0), None
        if self.drift:
            self.first_a[which] = a
        self.last_u = self.last_u.copy()  # it may be the caller's array
        self.last_u[which] = 0.0
        times = self.times()
        times[which] = 0
        self.t = times if times.any() else 0

    def follow(self, which: Ints, batch: Scenario) -> None:
        """Give these copies, which have just restarted, the leaks, errors and first levels of a batch."""
        a, steps = leaks_of(batch), len(batch.w)
        self.a[which] = self.first_a[which] = a[0]
        self.x[which], self.scripted[which] = 0.0 if batch.x0 is None else batch.x0, True
        if not (self.sensor or self.drift):
            return
        if self._script is None or self._script.shape[1] != steps + 1:
            self._script = np.zeros((2, steps + 1, *self.a.shape))
        leaks, errors = self._script
        leaks[:-1, which], leaks[-1, which] = a, a[-1]
        errors[:, which] = 0.0 if batch.errors is None else batch.errors
        self.state[kernels.LEVEL, which] = self.x[which] + errors[0, which]

    def leaks_ahead(self, copy: int, steps: int) -> Floats:
        """The `a` of each step of an episode that is about to begin. It has one row, unless it drifts."""
        if self.drift is None:
            return self.a[copy, None].copy()
        if self._script is not None and self.scripted[copy]:
            return self._script[0, :steps, copy].copy()
        return self.drift.forecast(copy, self.a[copy], steps)

    def errors_ahead(self, copy: int, steps: int) -> Floats | None:
        """Likewise the sensors' errors, `(steps + 1, N)`."""
        if self.sensor is None:
            return None
        if self._script is not None and self.scripted[copy]:
            return self._script[1, : steps + 1, copy].copy()
        first = self.state[kernels.LEVEL, copy] - self.x[copy]
        return np.vstack([first, self.sensor.errors.forecast(copy, steps)])

    def observe(self) -> Floats:
        """What the nodes measure and estimate: a fresh float32 `(K, N, 10)`."""
        observation = np.empty(self._observation_shape, np.float32)
        kernels.observe(self.state, *self._graph[2:], observation, 0, self.copies)
        return observation

    def step(self, u: Floats, w: Floats, active: Mask) -> tuple[Floats, Floats]:
        """The new observation, and `(2, K)` totals: |x|² + |u|², and |w|².

        `u` is `(K, E)` and `w` is `(K, N)`, both contiguous float64. The kernel trusts those shapes.
        """
        acting = u if self.actuator is None else self.actuator.acting(u, active)
        if acting is None:
            raise self._refusal(u, w, active)
        drawing = active if self._script is None else active & ~self.scripted
        if self.sensor is not None and self._error is None:
            self._error = self.sensor.errors.at(self.t, drawing)
            if self._script is not None:
                self._error = self._with_script(self._error, self._script[1])
        observation, totals = np.empty(self._observation_shape, FLOAT32), np.empty(self._totals_shape)
        arrays = self.a, self.state, acting, w, self._error, active, self._next_state, observation, totals
        arguments = self._graph + arrays
        if self._threads == 1:
            in_range = kernels.step(*arguments + self._all_copies)
        else:
            in_range = all(in_threads(partial(kernels.step, *arguments), self.copies, self._threads))
        if not in_range:
            raise self._refusal(u, w, active)
        self.state, self._next_state, self.last_u, self._error = self._next_state, self.state, acting, None
        if self.actuator is not None:
            self.actuator.advance()
        if self.drift is not None:
            self.drift.apply(self.a, self.t, drawing)
            if self._script is not None:
                self.a[...] = self._with_script(self.a, self._script[0])
        self.t += 1
        return observation, totals

    def _with_script(self, drawn: Floats, rows: Floats) -> Floats:
        """The next step's values: those in `rows` for the scripted copies, and for the others `drawn`."""
        given = rows[np.minimum(self.t + 1, len(rows) - 1), np.arange(self.copies)]
        return np.where(self.scripted[:, None], given, drawn)

    def _refusal(self, u: Floats, w: Floats, active: Mask) -> StateOverflow:
        require_finite_action(u, active)
        return StateOverflow(
            f"the state would overflow at step {np.max(self.t)}: levels must stay below "
            f"{LARGEST:g}, and the largest |x|, |u| and |w| are {np.abs(self.x).max():.3g}, "
            f"{np.abs(u).max():.3g} and {np.abs(w).max():.3g}; use smaller inputs or a stable controller"
        )


def require_finite_action(batch: Floats, active: Mask) -> None:
    if not kernels.all_finite(batch):
        require_finite("the action", np.where(active[:, None], batch, 0)[0 if len(batch) == 1 else ...])


def limit_power(w: Floats, power: float) -> Floats:
    """Scale down, in place, each row of the float64 `w` whose |w|² exceeds N·power."""
    if not kernels.all_finite(w):
        require_finite("the action", w[0] if len(w) == 1 else w)
    kernels.limit_rows(w, power)
    return w
