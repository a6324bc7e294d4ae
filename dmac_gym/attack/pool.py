"""The hard episodes of a training, which attacks find and a learner replays."""

from __future__ import annotations  # so that help() shows the types by their names

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.checks import finite_number, float_array, require_finite, whole_number
from dmac_gym._support.progress import listening
from dmac_gym.attack.result import Attack
from dmac_gym.attack.worst_case import MOST_EFFORT, Search, find_score_attack
from dmac_gym.game.context import context_of
from dmac_gym.game.scenario import Scenario, require_fit
from dmac_gym.policies.sources import PolicySource

STARTS = 12  # of the pool's worst scenarios, from which each attack goes on
SHARPNESS = 8  # a scenario is drawn in proportion to its ratio to this power
FIRST_SEED = 2**32  # of the attacks, so that none repeats the attack by which a user judges the result


class ScenarioPool:
    """Keeps the episodes that attacks on your policy find, and draws the hardest ones most often.

    A scenario's *ratio* is its cost ÷ its optimum, as it was last played. See docs/robust-training.md.

    Args:
        env: the -v1 task that you train on, single or vector. The attacks take its network and its rules.
        seed: of the attacks and the draws.

    >>> import gymnasium
    >>> pool = ScenarioPool(env := gymnasium.make("dmac_gym/Mixed-v1", horizon=10), seed=0)
    >>> found = pool.attack("zero", effort=0.01)
    >>> _ = env.reset(options={"scenario": (drawn := pool.draw(1))[0]})
    >>> pool.update(drawn, [sum(env.step([0] * 6)[1] for _ in range(10))])
    >>> 1 <= pool.ratios[drawn[0]] <= 1.001 / found.score
    True
    """

    def __init__(self, env: Any, seed: int | None = None) -> None:
        game = context_of(env)
        self._network, self._rules = game.network, replace(game.rules, gamma=0, initial_std=0)
        self._rng = np.random.default_rng(seed)
        self.ratios: dict[Scenario, float] = {}

    def attack(self, policy: PolicySource, *, effort: float = 0.08) -> Attack:
        """Attack the score of whatever `load_policy` takes, from the worst scenarios so far. Keep all found.

        Until it is played, a new scenario counts as the attack's worst, so it is soon drawn.
        """
        start = sorted(self.ratios, key=self.ratios.__getitem__, reverse=True)[:STARTS]
        effort = finite_number("effort", effort, most=MOST_EFFORT)
        search = Search(FIRST_SEED + int(self._rng.integers(2**31)), None, effort, start)
        with listening(None):
            found = find_score_attack(self._network, policy, self._rules, search)
        self.ratios |= dict.fromkeys(found.scenarios, 1 / (found.score or 1))
        return found

    def draw(self, count: int) -> list[Scenario | None]:
        """So many scenarios, for the reset option `scenario`. Each is None while the pool is empty."""
        scenarios, ratios = [*self.ratios], np.array([*self.ratios.values()])
        if not (whole_number("count", count, 0) and scenarios):
            return [None] * count
        weights = (ratios / ratios.max()) ** SHARPNESS
        return [scenarios[k] for k in self._rng.choice(len(weights), count, p=weights / weights.sum())]

    def update(self, scenarios: Sequence[Scenario | None], returns: ArrayLike) -> None:
        """Note the task's return in each scenario that was played. A None is skipped; a new one joins."""
        require_finite("returns", values := float_array("returns", returns))
        if values.shape != (len(scenarios),):
            raise ValueError(f"returns has shape {values.shape}; give one per scenario, ({len(scenarios)},)")
        pairs = [pair for pair in zip(scenarios, values.tolist(), strict=True) if pair[0] is not None]
        for scenario, _ in pairs:
            require_fit(scenario, self._network, self._rules)
        self.ratios |= {scenario: max(1 - value, 1.0) for scenario, value in pairs if scenario}

    def wrap(self, env: gym.Env[Any, Any], share: float = 0.25) -> gym.Env[Any, Any]:
        """`env`, which now plays this `share` of its episodes from the pool, and tells it their returns.

        It is for a library that resets its environments itself. Wrap each single task before anything
        changes its rewards, and keep it in the pool's process.
        """
        if not isinstance(env, gym.Env):
            raise ValueError(f"wrap takes one environment, not a {type(env).__name__}; wrap each copy")
        return ScenarioReplay(env, self, finite_number("share", share, zero=True, most=1))


class ScenarioReplay(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], pool: ScenarioPool, share: float) -> None:
        super().__init__(env)
        self._pool, self._share, self._return = pool, share, 0.0
        self._scenario: Scenario | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        replays = not options and self._pool._rng.random() < self._share
        self._scenario, self._return = self._pool.draw(1)[0] if replays else None, 0.0
        return self.env.reset(seed=seed, options={"scenario": self._scenario} if self._scenario else options)

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._return += float(outcome[1])
        if outcome[2] and self._scenario:
            self._pool.update([self._scenario], [self._return])
        return outcome
