"""The -v1 tasks in torch, with gradients through the plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.error import ResetNeeded
from torch import Tensor

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import whole_number
from dmac_gym.envs.shell import make_match
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.game.game import Start
from dmac_gym.game.rules import NETWORK_OPTIONS, lists_rules
from dmac_gym.learning.torch_plant import Episode, TorchPlant
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource
from dmac_gym.tasks.table import BENCHMARK_TASKS, NOT_IN_TASKS, TASK_NETWORK, read_network, task_name

_HEADROOM = 1000  # a policy may cost so many times the optimum before an episode's cost overflows


class Simulator:
    """Every task on every network, `copies` times, as one graph. Rewards have gradients by the actions.

    The copies are in the order of the tasks, and within a task in that of the networks. After `reset(seed)`,
    copy k plays the episode of the task's environment with the seed `seed + k`.

    Args:
        tasks: -v1 tasks; by default all six.
        networks: whatever a task takes as its `network`.
        copies: of each task on each network.
        device: for the tensors, which are of torch's default type. Only the CPU has been tried.
        disturbance: in place of the tasks' own. Rules that you give also replace the tasks'.

    Attributes:
        edge_index: `(2, E)`, each edge's source and target.
        batch: `(N,)`, the copy that each node belongs to.
        horizon: the steps in an episode.

    >>> sim = Simulator(["Mixed-v1", "Delay-v1"], ["tree:7", "grid:3x4"], copies=8)
    >>> nodes, edges = sim.reset(seed=0)
    >>> gain, total = torch.tensor(0.02, requires_grad=True), 0
    >>> for _ in range(sim.horizon):
    ...     (nodes, edges), reward = sim.step(gain * edges[:, 1])
    ...     total = total + reward
    >>> total.mean().backward()
    >>> total.shape, bool(gain.grad > 0)
    (torch.Size([32]), True)
    """

    @lists_rules((*NOT_IN_TASKS, "initial_std"))
    def __init__(
        self,
        tasks: str | Sequence[str] = BENCHMARK_TASKS,
        networks: NetworkSource | Sequence[NetworkSource] = TASK_NETWORK,
        copies: int = 1,
        device: torch.device | str = "cpu",
        *,
        disturbance: DisturbanceSource | None = None,
        **rules: Any,
    ) -> None:
        names = [task_name(task, BENCHMARK_TASKS) for task in _listed(tasks, "tasks")]
        loaded = [read_network(source, rules, names[0]) for source in _listed(networks, "networks")]
        rules = {name: value for name, value in rules.items() if name not in NETWORK_OPTIONS}
        self._copies = whole_number("copies", copies, 1)
        # The environments draw the episodes and find their optima, so the two cannot differ.
        self._matches: list[Any] = [
            make_match("Simulator", task, "controller", network, copies, disturbance, rules)
            for task in names
            for network in loaded
        ]
        parts = [match.role.units for match in self._matches for _ in range(copies)]
        self.plant = TorchPlant(parts, torch.get_default_dtype(), device)
        self.edge_index, self.batch = self.plant.units.edge_index, self.plant.units.batch
        self.horizon = self._t = parts[0].rules.horizon
        self._rng = np.random.default_rng()

    def reset(self, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Begin an episode in every copy. Returns the nodes' rows and the edges'."""
        if seed is not None:
            self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        first = int(self._rng.integers(2**40)) if seed is None else seed
        episodes: list[tuple[Floats, Floats, Floats]] = []
        for match in self._matches:
            game, plant = match.game, match.game.plant
            game.seed({k: first + len(episodes) + k for k in range(self._copies)})
            match.reset(game.all_copies, Start())
            for k in range(self._copies):
                a, w = game.foresee(k)
                errors = plant.sensor.errors.forecast(k, self.horizon) if plant.sensor else 0 * w
                episodes.append((np.broadcast_to(a, w.shape), w, np.vstack([plant.state[LEVEL, k], errors])))
        tensor, best = (
            self.plant.units.tensor,
            np.concatenate([match.reward.best_costs for match in self._matches]),
        )
        self._require_in_range(best.sum(1))
        self._best = tensor(best.T)
        self.optimum = self._best.sum(0)
        self._t, self.episode = 0, Episode(*(tensor(np.hstack(each)) for each in zip(*episodes, strict=True)))
        self._state = self.plant.start(self.episode)
        return self._state.rows

    def step(self, actions: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """Take one action for each edge. Returns the next rows, and one reward for each copy."""
        t, edges = self._t, self.edge_index.shape[1]
        if t == self.horizon:
            raise ResetNeeded(f"no episode is under way, as one has {self.horizon} steps; call reset() first")
        if not isinstance(actions, Tensor) or actions.shape not in ((edges,), (edges, 1)):
            found = f"has shape {tuple(actions.shape)}" if isinstance(actions, Tensor) else "is not a tensor"
            raise ValueError(f"the action {found}; give a tensor with one value for each edge, ({edges},)")
        if not actions.isfinite().all():
            raise ValueError(f"the action at step {t} holds NaN or an infinity; every value must be finite")
        state, cost = self.plant.step(self._state, actions.reshape(edges).to(self._best), *self.episode.at(t))
        if not (cost.isfinite().all() and state.sums.isfinite().all()):
            raise StateOverflow(
                f"the squared levels or flows overflow {cost.dtype} at step {t}; give smaller actions, a "
                "lower power or less sensor noise"
            )
        self._t, self._state = t + 1, state
        return state.rows, (self._best[t] - cost) / self.optimum

    def _require_in_range(self, optima: Floats) -> None:
        """The optima are checked too, since a recording's pushes do not follow `power`."""
        kind, power = torch.finfo(self.plant.units.dtype), self.plant.units.parts[0].rules.power
        per_node_step = optima / (self.horizon * self.batch.bincount().cpu().numpy())
        if min(power, per_node_step.min()) < kind.tiny or max(power, _HEADROOM * optima.max()) > kind.max:
            raise ValueError(
                f"{kind.dtype} cannot carry a power of {power:g} with episodes that cost {optima.min():.3g} "
                f"to {optima.max():.3g}; bring the power and the pushes nearer to 1, or call "
                "torch.set_default_dtype(torch.float64) first"
            )


def _listed(given: Any, name: str) -> Sequence[Any]:
    if not (listed := given if isinstance(given, list | tuple) else [given]):
        raise ValueError(f"{name} is empty; give at least one")
    return listed
