"""The -v0 tasks of both sides. docs/classic.md gives their formulas, which never change.

The plant is linear, so a good policy is the same at every scale. These tasks therefore measure everything in
the size of the present state, and pay each flow at once for all that it will do to the cost.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from dmac_gym._support.arrays import FLOAT32, Floats, Ints, Mask
from dmac_gym._support.compiled import compiled
from dmac_gym.classic.regret import Regret
from dmac_gym.game.context import Known
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.dynamics.kernels import ESTIMATE, INFLOW, LEVEL, PREVIOUS_LEVEL, TRUE_A
from dmac_gym.game.game import Game, Outcome
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.tasks.rewards import Reward, require_choice
from dmac_gym.tasks.units import TaskUnits
from dmac_gym.theory.spectrum import lowest_mode

MINOR = 1 / 3  # the weight of the lesser inputs, so that a new neural network learns from the others first
EDGE_OF_VIEW = 5.0  # observations are clipped to ± this
COLUMNS = 3  # per node
REWARD_SCALE = 20.0  # so that a value network's own jitter is small beside the rewards
GAIN_SCALE = 0.3  # of the adversary's rewards
ENERGY_PRICE = 0.7  # of the true model's worst case


class ScaledUnits(TaskUnits):
    """An observation is `COLUMNS` values for each node, one for the scale, and then the flows in transit."""

    bound, rests_on = EDGE_OF_VIEW, ("power", "delay", "flow_limit")

    def __init__(self, network: Network, rules: Rules) -> None:
        super().__init__(network, rules)
        self.size = COLUMNS * network.n_nodes + 1 + rules.delay * network.n_edges
        self.edge_size, self.needs_known = 2 * COLUMNS + 1 + rules.delay, rules.delay > 0
        self._constants = math.sqrt(rules.power), network.b, rules.limit

    @classmethod
    def for_model(cls, stamp: Mapping[str, Any], network: Network, rules: Rules) -> Self:
        if stamp["delay"] != rules.delay:
            raise ValueError(
                f"it was trained on the task {stamp['task']} with delay={stamp['delay']}, and observes "
                f"the flows in transit, but this game has delay={rules.delay}; give delay={stamp['delay']}"
            )
        return cls(network, replace(rules, power=stamp["power"], flow_limit=stamp["flow_limit"]))

    def observe(self, local: Floats, known: Known | None) -> tuple[Floats, Floats]:
        return self._rows(local, known.in_transit if known else None)

    def show(self, game: Game, local: Floats) -> tuple[Floats, Floats]:
        # To gather all that is known would take a tenth of a step.
        return self._rows(local, game.plant.in_transit() if self.needs_known else None)

    def _rows(self, local: Floats, in_transit: Floats | None) -> tuple[Floats, Floats]:
        observations, unit = np.empty((len(local), self.size), FLOAT32), np.empty((len(local), 1))
        _measure(local, in_transit, self._constants, observations, unit)
        return observations, unit

    def per_edge(self, observations: Floats) -> Floats:
        """Each edge's source, its target, the scale, and its own flows in transit."""
        copies, edges, at_scale = len(observations), self.network.n_edges, COLUMNS * self.network.n_nodes
        nodes = observations[:, :at_scale].reshape(copies, -1, COLUMNS)
        ends = nodes[:, self.network.edges].reshape(copies, edges, -1)
        scale = np.broadcast_to(observations[:, at_scale, None, None], (copies, edges, 1))
        in_transit = observations[:, at_scale + 1 :].reshape(copies, self.rules.delay, edges)
        return np.concatenate([ends, scale, in_transit.swapaxes(1, 2)], axis=2)

    @staticmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        return _has_peaks(observations, stamp, MINOR)


class RegretReward(Reward):
    """Minus the flows' regret, in the unit that they would have without a limit, and per edge."""

    edge_default, edge_kinds, check_rules = "local", ("team", "local"), staticmethod(require_choice)

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        game.require_room_to_plan(kept=3 * game.network.n_nodes + 2 * game.network.n_edges)
        self._regret, self._free_unit = Regret(game, REWARD_SCALE), np.ones(game.plant.copies)
        self._constants = math.sqrt(game.rules.power), game.network.b

    def reset(self, which: Ints, disturbance: Mover | None) -> None:
        assert disturbance is not None
        for k in which.tolist():
            self._regret.plan(k, disturbance.forecast(k))
        _free_units(self.game.plant.observe(), *self._constants, self._free_unit)

    def play(self, u: Floats, w: Floats, active: Mask) -> tuple[Outcome, Any]:
        game, parts = self.game, self._regret.of(u, self._free_unit, active)
        outcome, self._parts = game.step(u, w, active), parts
        _free_units(outcome.local, *self._constants, self._free_unit)
        return outcome, -(parts[0, -1] if game.single else parts[:, -1])

    def per_edge(self, kind: str) -> Floats:
        return -self._parts[:, :-1]


class GainUnits(TaskUnits):
    """The adversary's units in Attack-v0. An action of 1 is a push of √power."""

    side, bound, rests_on = "adversary", EDGE_OF_VIEW, ("power",)

    @property
    def size(self) -> int:  # type: ignore[override]
        return COLUMNS * self.network.n_nodes + 1

    def observe(self, local: Floats, known: Known | None) -> tuple[Floats, Floats]:
        observations, unit = np.empty((len(local), self.size), FLOAT32), math.sqrt(self.rules.power)
        _measure_for_adversary(local, unit, observations)
        return observations, np.full((len(local), 1), unit)

    @staticmethod
    def recognises(observations: Any, stamp: Mapping[str, Any]) -> bool:
        return _has_peaks(observations, stamp, 1)


class GainReward(Reward):
    """Pays the adversary the cost that it causes, scaled by the worst case, less a price on its energy."""

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        self._worth = np.ones(game.plant.copies)  # 1/γ² of each copy's first true leaks

    def reset(self, which: Ints, disturbance: Mover | None) -> None:
        for k in which.tolist():
            self._worth[k] = lowest_mode(self.game.network, self.game.plant.a[k])[0]

    def play(self, u: Floats, w: Floats, active: Mask) -> tuple[Outcome, Any]:
        outcome, plant = self.game.step(u, w, active), self.game.plant
        stored = _newly_stored(plant.x, plant.previous_x, plant.first_a, active)
        worth, stored = (self._worth[0], stored[0]) if self.game.single else (self._worth, stored)
        earned = worth * (outcome.cost + stored) - ENERGY_PRICE * outcome.energy
        return outcome, -earned * (GAIN_SCALE / self.game.rules.power)


def _has_peaks(observations: Any, stamp: Mapping[str, Any], second_peak: float) -> bool:
    """Whether a batch's first two columns reach what the units scale them to, and no more."""
    nodes = 2 if stamp["per_edge"] else stamp["nodes"]
    in_transit = stamp["delay"] * (1 if stamp["per_edge"] else stamp["edges"])
    if np.shape(observations)[1:] != (COLUMNS * nodes + 1 + in_transit,):
        return False
    first, second = (np.abs(observations[:, column : COLUMNS * nodes : COLUMNS]).max() for column in (0, 1))
    scale = observations[:, COLUMNS * nodes]
    # The node that sets the scale has a potential of 1, unless all are near rest or no agent sees that node.
    reaches = first > 0.9999 or bool((scale == -1).all()) or stamp["per_edge"]
    within = first < 1.0001 or stamp["flow_limit"] is not None
    return bool(reaches and within and second < second_peak + 1e-4 and scale.min() >= -1)


@compiled
def _measure(
    local: Floats, in_transit: Floats | None, constants: tuple[float, ...], out: Floats, units: Floats
) -> None:
    (floor, b, limit), nodes = constants, local.shape[1]
    for k in range(len(local)):
        highest, scale = _sizes(local[k], floor)
        unit = min(b * scale, limit)
        for i in range(nodes):
            level, kept = np.float64(local[k, i, LEVEL]), np.float64(local[k, i, ESTIMATE])
            push = level - kept * local[k, i, PREVIOUS_LEVEL] - local[k, i, INFLOW]
            out[k, COLUMNS * i] = _clipped(b * level / (_leak(kept) * unit))
            out[k, COLUMNS * i + 1] = MINOR * level / highest
            out[k, COLUMNS * i + 2] = _clipped(MINOR * push / (_leak(kept) * scale))
        out[k, COLUMNS * nodes], units[k, 0] = _magnitude(scale / floor), unit
        if in_transit is not None:
            for j, sent in enumerate(in_transit[k].flat):
                out[k, COLUMNS * nodes + 1 + j] = _clipped(sent / unit)


@compiled
def _measure_for_adversary(local: Floats, floor: float, out: Floats) -> None:
    nodes = local.shape[1]
    for k in range(len(local)):
        scale, least = floor, 1.0
        for i in range(nodes):
            own = _leak(local[k, i, TRUE_A])
            scale, least = max(scale, abs(local[k, i, LEVEL]) / own), min(least, own)
        for i in range(nodes):
            own = _leak(local[k, i, TRUE_A])
            out[k, COLUMNS * i] = local[k, i, LEVEL] / (own * scale)
            out[k, COLUMNS * i + 1] = least / own
            out[k, COLUMNS * i + 2] = local[k, i, ESTIMATE] - local[k, i, TRUE_A]
        out[k, COLUMNS * nodes] = _magnitude(scale / floor)


@compiled
def _newly_stored(x: Floats, previous_x: Floats, a: Floats, active: Mask) -> Floats:
    """The rise in Σx²/(1 − a), which is about what the levels will yet cost under a steady push."""
    stored = np.zeros(len(x))
    for k in range(len(x)):
        for i in range(x.shape[1] if active[k] else 0):
            stored[k] += (x[k, i] ** 2 - previous_x[k, i] ** 2) / (1 - a[k, i])
    return stored


@compiled
def _sizes(rows: Floats, floor: float) -> tuple[float, float]:
    """The highest level, and the highest potential, which is a level divided by its node's leak."""
    highest = scale = floor
    for i in range(len(rows)):
        level = abs(np.float64(rows[i, LEVEL]))
        highest, scale = max(highest, level), max(scale, level / _leak(rows[i, ESTIMATE]))
    return highest, scale


@compiled
def _free_units(local: Floats, floor: float, b: float, out: Floats) -> None:
    for k in range(len(local)):
        out[k] = b * _sizes(local[k], floor)[1]


@compiled
def _clipped(value: float) -> float:
    return min(max(value, -EDGE_OF_VIEW), EDGE_OF_VIEW)


@compiled
def _magnitude(ratio: float) -> float:
    return _clipped(math.log(ratio) / 2 - 1)


@compiled
def _leak(kept: float) -> float:
    return max(1.0 - kept, 1e-7)  # float32 can round a candidate to 1
