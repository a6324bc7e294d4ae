"""The -v1 tasks in torch, with gradients through the plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.error import ResetNeeded
from torch import Tensor

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import whole_number
from dmac_gym.envs.shell import make_match, opponent_for
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.game import ResetOptions
from dmac_gym.game.rules import NETWORK_OPTIONS, lists_rules
from dmac_gym.game.scenario import Scenario
from dmac_gym.learning.options import at_least_one
from dmac_gym.learning.torch_plant import PlantState, TorchPlant, given_at
from dmac_gym.learning.torch_tally import TorchTally
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource, disturbance_source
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
        names = [task_name(task, BENCHMARK_TASKS) for task in at_least_one("tasks", tasks)]
        loaded = [read_network(source, rules, names[0]) for source in at_least_one("networks", networks)]
        rules = {name: value for name, value in rules.items() if name not in NETWORK_OPTIONS}
        self._copies = whole_number("copies", copies, 1)
        # A long recording is slow to read, so the tasks share one reading for each network.
        pushes = {
            each: None if disturbance is None else disturbance_source(disturbance, each) for each in loaded
        }
        # The environments' own code draws the episodes and finds their optima, so that both agree.
        self._matches: list[Any] = [
            make_match("Simulator", task, "controller", network, copies, pushes[network], rules)
            for task in names
            for network in loaded
        ]
        parts = [match.role.units for match in self._matches for _ in range(copies)]
        self.plant = TorchPlant(parts, torch.get_default_dtype(), device)
        self.edge_index, self.batch = self.plant.units.edge_index, self.plant.units.batch
        self.horizon = self._t = parts[0].rules.horizon
        self._rng = np.random.default_rng()
        self._tally: TorchTally | None = None
        _require_drawn(self._matches[0].opponent)

    def set_opponent(self, disturbance: DisturbanceSource) -> None:
        """Face another disturbance, such as a new list of scenarios, from the next reset on."""
        opponents = [opponent_for(match, disturbance) for match in self._matches]
        for match, opponent in zip(self._matches, opponents, strict=True):
            match.opponent = _require_drawn(opponent)

    def reset(self, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Begin an episode in every copy. Returns the nodes' rows and the edges'."""
        if seed is not None:
            self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        first = int(self._rng.integers(2**40)) if seed is None else seed
        episodes: list[Scenario] = []
        for match in self._matches:
            game = match.game
            game.seed({k: first + len(episodes) + k for k in range(self._copies)})
            match.reset(game.all_copies, ResetOptions())
            episodes += map(game.foresee, range(self._copies))
        best, divisors, floors = (
            np.concatenate([getattr(match.reward, name) for match in self._matches])
            for name in ("best_costs", "divisor", "floors")
        )
        self._require_in_range(divisors)
        self._best, self.optimum, self._floors = map(self.plant.units.tensor, (best.T, divisors, floors))
        self._t, self.episode, self._spent = 0, self.plant.side_by_side(episodes), 0 * self.optimum
        self._state, self._tally = self.plant.start(self.episode), None
        return self._state.rows

    def step(self, actions: Tensor, pushes: Tensor | None = None) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """Take one action for each edge. Returns the next rows, and the controller's reward in each copy.

        With `pushes`, an action for each node as in `Attack-v1`, you play the adversary too, whose reward is
        the negative. Give them at every step of an episode, or at none.
        """
        t, actions = self._t, self._checked("action", actions, "edge", self.edge_index.shape[1])
        a, w, *measuring = given_at(self.episode, t)
        if t and (pushes is None) == bool(self._tally and self._tally.pushes):
            raise ValueError("give pushes at every step of an episode, or at none")
        if pushes is not None:
            w = self._checked("push", pushes, "node", len(a)).clamp(-1, 1) * self._kept_tally().limit
        state, cost = self.plant.step(self._state, actions, a, w, *measuring)
        if not (cost.isfinite().all() and state.sums.isfinite().all()):
            raise StateOverflow(
                f"the squared levels or flows overflow {cost.dtype} at step {t}; give smaller actions, a "
                "lower power or less sensor noise"
            )
        self._t, self._state = t + 1, state
        if pushes is not None:
            return state.rows, -self._kept_tally().add(w, cost)
        saved, self._spent = self._best[t] - cost, self._spent + cost
        if self._t == self.horizon:  # as in the task, a scenario's cost counts as at least the floor
            saved = saved + self._spent.minimum(self._floors) - self._best.sum(0).minimum(self._floors)
        return state.rows, saved / self.optimum

    def adversary_rows(self) -> tuple[Tensor, Tensor]:
        """What `Attack-v1` would show now, as the nodes' rows and the edges'."""
        if not hasattr(self, "episode") or self._t != len(self._kept_tally().pushes):
            raise ValueError(
                "the adversary has rows after reset(), and after each step that was given pushes"
            )
        return self._kept_tally().rows(self._state)

    def detach(self) -> tuple[Tensor, Tensor]:
        """Cut the gradients here, as between two windows of steps. Returns the present rows, cut too."""
        self._require_running()
        rows = self._state.rows[0].detach(), self._state.rows[1].detach()
        cut = (rows if isinstance(each, tuple) else each.detach() for each in self._state)
        self._state, self._spent = PlantState(*cut), self._spent.detach()  # type: ignore[arg-type]
        if self._tally:
            self._tally.detach()
        return rows

    def _kept_tally(self) -> TorchTally:
        if self._tally is None:
            self._tally = TorchTally([each.game for each in self._matches], self.plant.units, self.episode.a)
        return self._tally

    def _require_running(self, ended: bool = False) -> None:
        if ended or not hasattr(self, "episode"):
            raise ResetNeeded(f"no episode is under way, as one has {self.horizon} steps; call reset() first")

    def _checked(self, name: str, values: Tensor, place: str, count: int) -> Tensor:
        self._require_running(ended=self._t == self.horizon)
        if not isinstance(values, Tensor) or values.shape not in ((count,), (count, 1)):
            found = f"has shape {tuple(values.shape)}" if isinstance(values, Tensor) else "is not a tensor"
            raise ValueError(f"the {name} {found}; give a tensor with one value for each {place}, ({count},)")
        if not values.isfinite().all():
            raise ValueError(
                f"the {name} at step {self._t} holds NaN or an infinity; every value must be finite"
            )
        return values.reshape(count).to(self._best)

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


def _require_drawn(opponent: Mover) -> Mover:
    if opponent.reactive:
        raise ValueError(
            "the simulator draws its pushes in advance; give an adversary's to step(actions, pushes)"
        )
    return opponent
