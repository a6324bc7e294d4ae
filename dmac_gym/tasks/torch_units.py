"""The -v1 tasks' observation and unit in torch, for a union of networks."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmac_gym.tasks.v1 import EDGE_OF_VIEW, LocalUnits, edge_row, node_row


class TorchUnits:
    """`parts` lie side by side in one graph, with their nodes and edges numbered one part after another."""

    def __init__(self, parts: Sequence[LocalUnits], dtype: torch.dtype, device: torch.device | str) -> None:
        self.parts, self.dtype, self.device = parts, dtype, device
        nodes, edges = np.array([(part.network.n_nodes, part.network.n_edges) for part in parts]).T
        offsets = np.repeat(nodes.cumsum() - nodes, edges)
        ends = np.concatenate([part.network.edges for part in parts]) + offsets[:, None]
        self.edge_index = torch.as_tensor(ends.T.copy(), device=device)
        self.source, self.target = self.edge_index
        self.batch = torch.as_tensor(np.repeat(np.arange(len(parts)), nodes), device=device)
        self.edge_batch = self.batch[self.source]
        self.b = self.by_part(lambda part: part.network.b)[self.edge_batch]
        self.limit = self.by_part(lambda part: part.rules.limit)[self.edge_batch]
        self.fixed = self.tensor(np.concatenate([part.fixed for part in parts]))
        self._most_unit = self.by_part(lambda part: part.most_unit)[self.edge_batch]
        self.root_power = self.by_part(lambda part: part.root_power)[self.batch]
        self._edge_root_power = self.root_power[self.source]

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=self.dtype, device=self.device)

    def by_part(self, value: Callable[[LocalUnits], float]) -> Tensor:
        return self.tensor([value(part) for part in self.parts])

    def inflow(self, flows: Tensor) -> Tensor:
        """Bu, for flows in the last axis."""
        moved, none = self.b * flows, flows.new_zeros((*flows.shape[:-1], len(self.batch)))
        return none.index_add(-1, self.target, moved).index_add(-1, self.source, moved, alpha=-1)

    def observe(
        self, measured: Tensor, estimate: Tensor, pending: Tensor, last_flows: Tensor, steps_left: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes' rows, the edges', and the units. `measured` is level, previous level and inflow."""
        level, previous, inflow = measured / self.root_power
        signals = torch.stack([level, level - estimate * previous - inflow, pending / self.root_power])
        moving = node_row(torch, signals.unbind(), inflow, estimate, steps_left.expand_as(level))
        source, target = (signals.index_select(1, ends).unbind() for ends in (self.source, self.target))
        estimates, last = estimate[self.edge_index], last_flows / self._edge_root_power
        unit, edges = edge_row(torch, source, target, estimates, last, self.b, self._most_unit)
        rows = torch.cat([torch.stack(moving, 1), self.fixed], 1), torch.stack(edges, 1)
        nodes, edges = (each.clamp(-EDGE_OF_VIEW, EDGE_OF_VIEW) for each in rows)
        return nodes, edges, unit * self._edge_root_power
