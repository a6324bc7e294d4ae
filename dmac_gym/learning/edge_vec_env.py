"""Many copies of a task for Stable-Baselines3, with an agent on each edge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import whole_number
from dmac_gym.envs.sb3 import AgentsVecEnv
from dmac_gym.envs.shell import make_match, require_edges
from dmac_gym.envs.tasks import TaskAttributes
from dmac_gym.envs.vector import require_one_each
from dmac_gym.game.game import Outcome
from dmac_gym.game.rules import lists_rules
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource
from dmac_gym.tasks.table import NOT_IN_TASKS, TASK_NETWORK, task_name


class EdgeVecEnv(TaskAttributes, AgentsVecEnv):
    """A `VecEnv` whose row `k·E + e` is edge `e` of copy `k`. It sees, acts and is paid as in `edge_env`.

    All edges share the model that is trained on it, which therefore plays on any network. Each row's info has
    the `cost` and the `energy` of its whole copy's step.

    Args:
        task: the name of a controller's task, such as "Mixed-v1".
        copies: of the network.
        network: as in the task, like `disturbance` and the rules.
        reward: "ends", "local" or "team". See docs/tasks.md.

    >>> EdgeVecEnv("Mixed-v1", 4, network="path:3").reset().shape
    (8, 31)
    """

    _per_copy = ("a", "first_a", "x", "in_transit", "unit", "local_observation")

    @lists_rules(NOT_IN_TASKS, initial_std=0.0)
    def __init__(
        self,
        task: str,
        copies: int,
        network: NetworkSource = TASK_NETWORK,
        reward: str = "ends",
        *,
        disturbance: DisturbanceSource | None = None,
        **rules: Any,
    ) -> None:
        require_edges(task := task_name(task))
        copies = whole_number("copies", copies, 1)
        match = make_match("EdgeVecEnv", task, "controller", network, copies, disturbance, rules)
        self._begin(match)
        self._kind, self._agents = match.reward.check_edge_kind(reward), self.network.n_edges
        units: Any = match.role.units
        # These are the places of each edge's values in an observation. Taking them at once is quickest.
        self._places: Ints = units.per_edge(np.arange(units.size)[None])[0]
        super().__init__(copies * self._agents, *units.spaces(match.game, task, per_edge=True))

    def seed(self, seed: int | Sequence[int] | None = None) -> Sequence[int | None]:
        """Copy `k` gets `seed + k`, or entry `k` of a list. Copies with one seed meet the same episodes."""
        if seed is None or np.ndim(seed) == 0:
            return super().seed(seed)  # type: ignore[arg-type]
        require_one_each("seeds", seeds := list(seed), self._game.plant.copies)  # type: ignore[arg-type]
        self._next_seeds = seeds
        return seeds

    def _inputs(self, local: Floats) -> Floats:
        return self._match.role.observe(local).take(self._places, 1).reshape(self.num_envs, -1)

    def _play(self, actions: Floats) -> tuple[Outcome, Floats]:
        outcome, reward = self._match.step(actions.reshape(-1, self._agents), self._game.plant.everyone)
        return outcome, self._match.reward.for_edges(self._kind, reward)
