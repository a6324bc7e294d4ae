"""What is attacked, and how scenarios are played against it."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.attack.rollouts import Rollout, costs_of, lone_player, roll_out
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, changed, joined, taken
from dmac_gym.networks import Network
from dmac_gym.policies.players import Player, for_scoring
from dmac_gym.policies.sources import Source

BATCH_STEPS = 1_000_000  # node-steps that are scored at a time
STEP_NODES = 300  # a step's fixed cost is about that of so many nodes


class Rated(NamedTuple):
    """A scenario with the harm that it did, which is a gain or a ratio; or a batch, with one for each."""

    harm: Any
    scenario: Scenario

    def rows(self, which: Any) -> "Rated":
        return Rated(self.harm[which], taken(self.scenario, which))

    def best(self, count: int | None = None) -> "Rated":
        """Of a batch, the most harmful first."""
        return self.rows(np.argsort(-self.harm, kind="stable")[:count])


def together(*parts: Rated) -> Rated:
    return Rated(np.hstack([each.harm for each in parts]), joined([each.scenario for each in parts]))


def shares_of(scenario: Scenario) -> Floats:
    """`(N,)`: each node's part of the pushes' energy."""
    shares: Floats = np.einsum("tn,tn->n", scenario.w, scenario.w)
    return shares


def at_unit_energy(scenario: Scenario) -> Scenario:
    return changed(scenario, w=scenario.w / (np.linalg.norm(scenario.w) or 1))


@dataclass(frozen=True, eq=False)
class Target:
    network: Network
    controller: Source
    rules: Rules
    energy: float
    a: Floats | None  # None if the leaks are searched too
    seed: int = 0  # of the search and of the sensors' errors
    # These two are found by `examined`.
    gradients: bool = False  # whether the controller's own gradients are used
    doubt: str | None = None  # a key of `DOUBTS`

    @property
    def node_steps(self) -> int:
        return self.network.n_nodes * self.rules.horizon

    @property
    def method(self) -> str:
        return "gradient" if self.gradients else "black box"

    @property
    def drifts(self) -> bool:
        """Whether the search chooses when the leaks change."""
        return self.rules.drift > 0 and self.a is None

    def work(self, copies: int = 1) -> float:
        """About how long a batch of episodes takes, for the progress bar."""
        return self.rules.horizon * STEP_NODES + copies * self.node_steps

    def over(self, steps: int) -> "Target":
        """Another horizon, at the same energy per step."""
        energy = self.energy * (steps / self.rules.horizon)
        return replace(self, rules=replace(self.rules, horizon=steps), energy=energy)

    def doubled(self) -> "Target":
        return self.over(2 * self.rules.horizon)

    def without_drift(self) -> "Target":
        return replace(self, rules=replace(self.rules, drift=0))

    def extreme_leaks(self) -> list[Floats]:
        """Every node's highest candidate, and every node's lowest; or only the `a` that was given."""
        return [self.network.highest, self.network.lowest] if self.a is None else [self.a]

    def player(self, copies: int | None, used: Player | None = None) -> Player:
        """A `used` one serves again, unless it is a user's, which may keep a memory of its last episode."""
        if used and used.game.plant.copies == copies and not self.controller.is_users:
            return used
        if copies is None:
            return lone_player(self.network, self.rules, self.controller)
        game = Game(self.network, copies, self.rules)
        return Player(game, "controller", for_scoring(self.controller), apart=self.doubt == "mixes")

    def with_errors(self, batch: Scenario) -> Scenario:
        """Under sensor noise, a batch that has no errors gets those that are drawn from the seed."""
        if not self.rules.sensor_noise or batch.errors is not None:
            return batch
        steps, *shape = batch.w.shape
        return changed(batch, errors=np.broadcast_to(self._errors[: steps + 1, None], (steps + 1, *shape)))

    @cached_property
    def _errors(self) -> Floats:
        shape = self.rules.horizon + 1, self.network.n_nodes
        return np.random.default_rng([self.seed, 1]).normal(0, self.rules.sensor_noise, shape)

    def costs(self, batch: Scenario) -> Floats:
        return costs_of(self.player(batch.w.shape[1]), self.with_errors(batch))

    def roll_out(self, batch: Scenario, last: Rollout | None = None) -> Rollout:
        player = self.player(batch.w.shape[1], last.player if last else None)
        return roll_out(player, self.with_errors(batch), traced=self.gradients)

    # The search for the gain keeps its scenarios at unit energy. These methods play them at the attack's.

    def at_energy(self, batch: Scenario) -> Scenario:
        return self.with_errors(changed(batch, w=math.sqrt(self.energy) * batch.w))

    def gains(self, batch: Scenario) -> Floats:
        gains: Floats = np.sqrt(self.costs(self.at_energy(batch)) / self.energy)
        return gains

    def replayed(self, scenario: Scenario) -> Rated:
        """With its gain when it is played alone."""
        cost = costs_of(self.player(None), self.at_energy(taken(scenario, None)))
        return Rated(math.sqrt(cost / self.energy), scenario)

    def strongest(self, scenarios: Iterable[Scenario], count: int) -> list[Rated]:
        """Play them, and keep the `count` with the highest gains, the highest first."""
        return heapq.nlargest(count, self._played(iter(scenarios)), key=lambda each: each.harm)

    def _played(self, scenarios: Iterator[Scenario]) -> Iterator[Rated]:
        while batch := list(islice(scenarios, max(1, BATCH_STEPS // self.node_steps))):
            yield from map(Rated, self.gains(joined(batch)), batch)
