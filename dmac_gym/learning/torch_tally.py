"""game/tally.py in torch, for the simulator's union of networks, with gradients by the pushes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dmac_gym.game.dynamics.kernels import INFLOW
from dmac_gym.game.game import Game
from dmac_gym.game.tally import floor_of, push_limit
from dmac_gym.learning.torch_plant import PlantState
from dmac_gym.tasks.torch_units import TorchUnits
from dmac_gym.tasks.v1 import EDGE_OF_VIEW
from dmac_gym.tasks.v1_adversary import own_columns, shared_columns
from dmac_gym.theory.running_optimum import Gains, optimum_and_gradient


class TorchTally:
    """For one episode. Each of `games` stands for its copies, which lie side by side in `units`."""

    def __init__(self, games: Sequence[Game], units: TorchUnits, a: Tensor) -> None:
        self._units, self._a = units, a
        self._gains = [Gains(game.network, game.plant.copies, game.rules.delay) for game in games]
        self._sizes = [game.plant.a.size for game in games]
        self._floor = units.by_part(lambda part: floor_of(part.network.n_nodes, part.rules))
        self.limit = units.by_part(lambda part: push_limit(part.rules))[units.batch]
        self.pushes: list[Tensor] = []
        self.means, self.cost = torch.zeros_like(self.limit), torch.zeros_like(self._floor)
        self.optimum, self.coming, self.ratio = self.cost, self.cost, 1 + self.cost

    def add(self, w: Tensor, cost: Tensor) -> Tensor:
        """One step. Returns the rise of each copy's ratio."""
        t, before, means = len(self.pushes), self.ratio, []
        self.pushes.append(w)
        self.cost, self.optimum = self.cost + cost, self.coming
        if t == len(self._a) - 1:
            self.optimum = self._under_limits()
        self.ratio = self.cost.maximum(self._floor) / self.optimum.maximum(self._floor)
        innovations = self._a[t] * self.means + w
        parts = zip(self._gains, self._a[t].split(self._sizes), innovations.split(self._sizes), strict=True)
        for gains, a, own in parts:
            copies = len(gains.present)
            leaks = a.double().numpy(force=True).reshape(copies, -1)
            present = gains.advance(leaks, np.full(copies, t), np.ones(copies, bool))
            means.append((self._units.tensor(present) @ own.reshape(copies, -1, 1)).ravel())
        self.means = torch.cat(means)
        self.coming = self.coming.index_add(0, self._units.batch, innovations * self.means)
        return self.ratio - before

    def rows(self, state: PlantState) -> tuple[Tensor, Tensor]:
        """The adversary's rows for the nodes and the edges, as in `Attack-v1`."""
        t, units = len(self.pushes), self._units
        amounts = state.x, state.measured[INFLOW], self.pushes[-1] if t else 0 * state.x, self.means
        level, inflow, push, planned = torch.stack(amounts) / units.root_power
        a, times = self._a[min(t, len(self._a) - 1)], torch.full_like(self.cost, t)
        own = own_columns(torch, level, inflow, push, planned, a, state.estimate)
        shared = shared_columns(torch, times, len(self._a), self.ratio, self.optimum / self._floor)
        nodes = torch.cat([torch.stack(own, 1), torch.stack(shared, 1)[units.batch], units.fixed], 1)
        return nodes.clamp(-EDGE_OF_VIEW, EDGE_OF_VIEW), nodes.new_zeros((len(units.b), 0))

    def detach(self) -> None:
        self.pushes = [each.detach() for each in self.pushes]
        for name in ("means", "cost", "optimum", "coming", "ratio"):
            setattr(self, name, getattr(self, name).detach())

    def _under_limits(self) -> Tensor:
        """The optima, made exact for the copies with a flow limit, which the running optimum ignores."""
        parts, optima = self._units.parts, list(self.optimum)
        sizes = [part.network.n_nodes for part in parts]
        leaks, pushes = self._a.split(sizes, 1), torch.stack(self.pushes).split(sizes, 1)
        for k, (a, w) in enumerate(zip(leaks, pushes, strict=True)):
            if (rules := parts[k].rules).flow_limit is not None:
                arrays = (np.array(each.numpy(force=True), float, order="C") for each in (a, w))
                exact, slopes = optimum_and_gradient(parts[k].network, *arrays, rules.delay, rules.limit)  # type: ignore[call-arg, arg-type]
                optima[k] = exact + (self._units.tensor(slopes) * (w - w.detach())).sum()
        return torch.stack(optima)
