"""The -v1 tasks' reward, under which an episode's return is 1 − cost/optimum. docs/tasks.md defines it."""

from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.game import Game, Outcome, ResetOptions
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import is_from_rest
from dmac_gym.game.tally import OPTIMUM, RISE, best_play, floor_of
from dmac_gym.tasks.rewards import Reward, require_choice
from dmac_gym.theory.operators import stage_costs

_FROM_REST = "but a -v1 task starts from rest, as its optimum does; leave it out, or use a -v0 task"


class ScoreReward(Reward):
    """The best plan's cost in this step less the policy's, as a share of the plan's total.

    Pushes that react to the controller allow no plan in advance. The reward is then minus the ratio's rise.
    """

    boxes_pushes = True
    terminates = True

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        copies, nodes, edges = game.plant.copies, game.network.n_nodes, game.network.n_edges
        game.require_room_to_plan(kept=1 + nodes + edges)
        # The plan's cost in each step, and in one more, in which a copy that has ended stands still.
        self.best_costs = np.zeros((copies, game.rules.horizon + 1))
        # Its squared levels and flows, with the step first, so that one step of all copies lies together.
        self._levels, self._flows = (np.zeros((game.rules.horizon, copies, n)) for n in (nodes, edges))
        self.divisor = np.ones(copies)  # the plan's total, or the floor if nothing pushes and that is 0
        self._floor, self._reacts = floor_of(nodes, game.rules), np.zeros(copies, bool)
        self.floors = np.zeros(copies)  # the floor where a scenario's optimum is below it, and elsewhere 0
        self._spent: Floats | None = None  # each episode's cost so far, once any copy has had a floor

    @classmethod
    def check_rules(cls, rules: Rules) -> None:
        require_choice(rules)
        if rules.initial_std:
            raise ValueError(f"initial_std is {rules.initial_std:g}, {_FROM_REST}")
        if rules.horizon < 2:
            raise ValueError("horizon is 1, in which no level is paid for; give a longer one")

    def check(self, start: ResetOptions, disturbance: Mover | None) -> None:
        at_rest = all(map(is_from_rest, filter(None, start.scenarios)))
        at_rest &= not disturbance or disturbance.from_rest
        if not at_rest or (start.x0 is not None and start.x0.any()):
            raise ValueError(f"x0 is not 0, {_FROM_REST}")
        if disturbance is None or disturbance.reactive:
            self.game.keep_tally()

    def reset(self, which: Ints, disturbance: Mover | None) -> None:
        for k in which.tolist():
            episode = self.game.foresee(k) if disturbance else None
            self._reacts[k], self.floors[k] = episode is None, 0
            if episode is None:
                continue
            cost, levels, flows = best_play(self.game.network, self.game.rules, episode)
            if not cost < np.inf:
                raise ValueError(
                    f"the best plan for this episode costs {cost:g}, and a -v1 task's reward is a share of "
                    "that; give pushes whose squares are within the range of a float"
                )
            self.best_costs[k, :-1] = stage_costs(levels, flows)
            self._levels[:, k], self._flows[:, k] = levels**2, flows**2
            self.divisor[k] = (optimum := self.best_costs[k].sum()) or self._floor
            if optimum < self._floor and self.game.plant.scripted[k]:
                self.divisor[k] = self.floors[k] = self._floor
                self._spent = np.zeros(len(self.floors)) if self._spent is None else self._spent
        if self._spent is not None:
            self._spent[which] = 0

    def play(self, u: Floats, w: Floats, active: Mask) -> tuple[Outcome, Any]:
        game = self.game
        if game.single and self._reacts[0] and game.tally:
            return game.step(u, w, active), -game.tally.figures[0, RISE]
        if game.single:
            best, optimum = self.best_costs[0, game.plant.t], self.divisor[0]
        else:
            best, optimum = self.best_costs[game.all_copies, game.plant.t], self.divisor
        outcome = game.step(u, w, active)
        reward = (best - outcome.cost) / optimum
        if self._spent is not None:
            self._spent += outcome.cost
            reward = reward + (self._refund() * active)[0 if game.single else ...]
        if game.single or game.tally is None:
            return outcome, reward
        return outcome, np.where(self._reacts, -game.tally.figures[:, RISE], reward)

    def _refund(self) -> Floats:
        """A cost below the floor counts as the floor, so the last step pays back what was charged for it."""
        assert self._spent is not None
        below = np.minimum(self._spent, self.floors) - np.minimum(self.best_costs.sum(axis=1), self.floors)
        return np.where(self.game.ended(), below / self.divisor, 0.0)

    def per_edge(self, kind: str) -> Floats:
        """What each edge is charged in the best plan less what it is charged now, over the optimum."""
        plant, tally = self.game.plant, self.game.tally
        step: Any = plant.t - 1 if isinstance(plant.t, int) else (plant.t - 1, self.game.all_copies)
        levels, flows = plant.previous_x**2, plant.last_u**2
        saved = self.charged(kind, self._levels[step] - levels, self._flows[step] - flows)
        rewards: Floats = saved / self.divisor[:, None]
        if self._spent is not None:
            rewards += self._refund()[:, None] / flows.shape[1]
        if tally is None:
            return rewards
        # Reacting pushes allow no plan, so each edge pays its own charge, and all share the reward's rest.
        optimum = np.maximum(tally.figures[:, OPTIMUM, None], tally.floor)
        cost = self.charged("local", levels, flows).sum(axis=1, keepdims=True) / optimum
        rest = (cost - tally.figures[:, RISE, None]) / flows.shape[1]
        return np.where(self._reacts[:, None], rest - self.charged(kind, levels, flows) / optimum, rewards)
