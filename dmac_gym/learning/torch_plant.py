"""The plant in torch. It keeps no state of its own, so that a step can be compiled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.game.scenario import Scenario, leaks_by_step, unchecked
from dmac_gym.tasks.torch_units import TorchUnits
from dmac_gym.tasks.v1 import LocalUnits


def given_at(episode: Any, t: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Step `t` of a scenario in tensors: `a`, the pushes, the sensors' next errors, and the steps left."""
    return episode.a[t], episode.w[t], episode.errors[t + 1], episode.w.new_tensor(len(episode.w) - t - 1)


class PlantState(NamedTuple):
    x: Tensor
    measured: Tensor  # (3, N): level, previous level and inflow
    sums: Tensor  # (2, N): the estimator's
    sent: Tensor  # (delay + 1, E): the last flows that were chosen, the newest first
    rows: tuple[Tensor, Tensor]  # the nodes' and the edges'
    unit: Tensor
    estimate: Tensor


class TorchPlant:
    """A union of networks, each with its own flaws, as a -v1 task shows it and acts on it."""

    def __init__(self, parts: Sequence[LocalUnits], dtype: torch.dtype, device: torch.device | str) -> None:
        self.units = units = TorchUnits(parts, dtype, device)
        self._delay = delay = units.by_part(lambda part: part.rules.delay).long()
        # At least two rows, since torch would compile again for a size of 0 or 1.
        self._ages = torch.arange(max(2, int(delay.max())), device=device)[:, None]
        self._in_transit = self._ages < delay[units.batch]
        rows = [part.network.candidates for part in parts]
        widest = max(each.shape[1] for each in rows)
        padded = [each.take(range(widest), axis=1, mode="clip") for each in rows]
        self._candidates = units.tensor(np.concatenate(padded))

    def side_by_side(self, scenarios: Sequence[Scenario]) -> Any:
        """The parts' scenarios as one of the whole graph, in tensors, with a row of `a` for each step."""
        parts = []
        for each in scenarios:
            exact = np.zeros((len(each.w) + 1, each.w.shape[1]))
            parts.append((leaks_by_step(each), each.w, exact if each.errors is None else each.errors))
        return unchecked(*(self.units.tensor(np.hstack(each)) for each in zip(*parts, strict=True)))

    def start(self, episode: Any) -> PlantState:
        """From rest."""
        none = torch.zeros_like(episode.a[0])
        sent = none.new_zeros((len(self._in_transit) + 1, len(self.units.b)))
        measured, steps = torch.stack([episode.errors[0], none, none]), none.new_tensor(len(episode.a))
        return self._observed(none, measured, torch.stack([none, none]), sent, steps)

    def step(
        self, state: PlantState, actions: Tensor, a: Tensor, w: Tensor, error: Tensor, left: Tensor
    ) -> tuple[PlantState, Tensor]:
        """The next state, and each part's |x|² + |u|²."""
        units = self.units
        sent = torch.cat([(actions * state.unit).clamp(-units.limit, units.limit)[None], state.sent[:-1]])
        u = sent.gather(0, self._delay[units.edge_batch][None])[0]
        cost = u.new_zeros(len(self._delay)).index_add(0, units.batch, state.x**2)
        previous, inflow = state.measured[LEVEL], units.inflow(u)
        x = a * state.x + inflow + w
        # The estimate jumps between candidates, so no gradient goes through these sums.
        sums = state.sums + (previous * torch.stack([previous, x + error - inflow])).detach()
        following = self._observed(x, torch.stack([x + error, previous, inflow]), sums, sent, left)
        return following, cost.index_add(0, units.edge_batch, u**2)

    def _observed(self, x: Tensor, measured: Tensor, sums: Tensor, sent: Tensor, left: Tensor) -> PlantState:
        (squares, products), candidates = sums, self._candidates
        fit = torch.where(squares > 0, (products / squares).clamp(0, 1), candidates[:, 0])
        estimate = candidates.gather(1, (candidates - fit[:, None]).abs().argmin(1, keepdim=True))[:, 0]
        inflows = self.units.inflow(sent[:-1]) * self._in_transit
        pending = ((self._ages * estimate.log()).exp() * inflows).sum(0)  # what is left once all have arrived
        nodes, edges, unit = self.units.observe(measured, estimate, pending, sent[0], left)
        return PlantState(x, measured, sums, sent, (nodes, edges), unit, estimate)
