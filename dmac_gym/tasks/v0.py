"""A match as a task: in the task's units, and with a reward that a learner can follow."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._compiled import compiled
from dmac_gym.game.game import Game, Outcome, Start
from dmac_gym.game.match import Match
from dmac_gym.game.seat import Seat
from dmac_gym.policies.protocol import Side
from dmac_gym.rules import Rules, read_rules
from dmac_gym.tasks.table import TASKS
from dmac_gym.tasks.v0_regret import Regret
from dmac_gym.tasks.v0_units import TaskUnits
from dmac_gym.theory.spectrum import lowest_mode

NOT_IN_TASKS = ("gamma", "action_bound", "observation")  # a task has its own reward and spaces
REWARD_SCALE = 20.0  # so that a value network's own jitter is small beside the rewards
ATTACK_SCALE = 0.3
ENERGY_PRICE = 0.7  # of the true model's worst case


def task_rules(caller: str, task: str, given: Mapping[str, Any]) -> Rules:
    rules = read_rules(caller, given, NOT_IN_TASKS, gamma=0, initial_std=0, **TASKS[task].flaws)
    if TASKS[task].side == "adversary":
        return rules
    if rules.delay and rules.delay + 1 >= rules.horizon:
        raise ValueError(
            f"with delay={rules.delay} no flow moves a level in {rules.horizon} steps; give a longer horizon"
        )
    if rules.flow_limit == 0:
        raise ValueError("flow_limit is 0, which leaves a learner nothing to choose; give a higher one")
    return rules


def task_match(game: Game, task: str, opponent: Any = None) -> "ControlTask | AttackTask":
    posed = TASKS[task]
    kind = ControlTask if posed.side == "controller" else AttackTask
    if opponent is None:
        opponent = posed.opponents if len(posed.opponents) > 1 else posed.opponents[0]
    return kind(TaskSeat(game, posed.side, task), opponent)


class TaskSeat(Seat):
    def __init__(self, game: Game, side: Side, task: str) -> None:
        super().__init__(game, side)
        rules, self.task = game.rules, task
        self.units = TaskUnits(game.network, side, rules.power, rules.delay, rules.flow_limit)
        # Both are as of the last observation.
        self.sizes: Floats = np.ones((2, game.plant.copies, 1))
        self.in_transit_shown: Floats | None = None

    @cached_property
    def observation_space(self) -> Box:
        return self.units.spaces(self.task)[0]

    @cached_property
    def action_space(self) -> Box:
        return self.units.spaces(self.task)[1]

    def observe(self, local: Floats) -> Floats:
        if self.side == "adversary":
            local = super().observe(local)
        elif self.units.delay:
            self.in_transit_shown = self._game.plant.in_transit()
        observations, self.sizes = self.units.observe(local, self.in_transit_shown)
        return observations

    def in_game_units(self, actions: Floats) -> Floats:
        _scale_rows(actions, self.sizes)
        return actions if self.side == "controller" else super().in_game_units(actions)


class ControlTask(Match):
    """In place of the stage cost, a step gives the flows' regret, in their unit and per edge."""

    seat: TaskSeat

    def __init__(self, seat: TaskSeat, opponent: Any) -> None:
        super().__init__(seat._game, seat.side, opponent, seat=seat)
        self._regret = Regret(self.game, REWARD_SCALE)
        self._play = self._play_for_regret
        self.edge_costs: Floats = np.zeros(0)  # of the last step, as `Regret.of` gives them

    def reset(self, which: Ints, start: Start) -> Floats:
        local = super().reset(which, start)
        for k in which.tolist():
            self._regret.plan(k, self._next.forecast(k))
        return local

    def _play_for_regret(self, u: Floats, w: Floats, active: Mask) -> Outcome:
        parts = self._regret.of(u, self.seat.in_transit_shown, self.seat.sizes, active)
        local, cost, energy, _ = self.game.step(u, w, active)
        self.edge_costs = parts
        return local, cost, energy, parts[0, -1] if self.game.single else parts[:, -1]


class AttackTask(Match):
    """In place of the stage cost, a step gives what the pushes earn, as a share of the most that they can."""

    def __init__(self, seat: TaskSeat, opponent: Any) -> None:
        super().__init__(seat._game, seat.side, opponent, seat=seat)
        self._worth = np.ones(self.game.plant.copies)  # 1/γ² of each copy's first true model
        self._play = self._play_for_gain

    def reset(self, which: Ints, start: Start) -> Floats:
        local = super().reset(which, start)
        for k in which.tolist():
            self._worth[k] = lowest_mode(self.game.network, self.game.plant.a[k])[0]
        return local

    def _play_for_gain(self, u: Floats, w: Floats, active: Mask) -> Outcome:
        local, cost, energy, _ = self.game.step(u, w, active)
        plant = self.game.plant
        stored = _newly_stored(plant.x, plant.previous_x, plant.first_a, active)
        worth, stored = (self._worth[0], stored[0]) if self.game.single else (self._worth, stored)
        earned = worth * (cost + stored) - ENERGY_PRICE * energy
        return local, cost, energy, earned * (ATTACK_SCALE / self.game.rules.power)


@compiled
def _scale_rows(actions: Floats, sizes: Floats) -> None:
    """A third of NumPy's time on a small network."""
    for k in range(len(actions)):
        for j in range(actions.shape[1]):
            actions[k, j] *= sizes[0, k, 0]


@compiled
def _newly_stored(x: Floats, previous_x: Floats, a: Floats, active: Mask) -> Floats:
    """The rise in Σx²/(1 − a), which is about what the levels will yet earn under a steady push."""
    stored = np.zeros(len(x))
    for k in range(len(x)):
        for i in range(x.shape[1] if active[k] else 0):
            stored[k] += (x[k, i] ** 2 - previous_x[k, i] ** 2) / (1 - a[k, i])
    return stored
