"""What a learner sees and does in a task: the game, measured in the size of its present state.

The plant is linear, so a good policy is the same at every scale. Saved models depend on these formulas, and
docs/tasks.md gives them: a change needs new ids.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dmac_gym._arrays import FLOAT32, Floats
from dmac_gym._compiled import compiled
from dmac_gym.dynamics.kernels import ESTIMATE, INFLOW, LEVEL, PREVIOUS_LEVEL, TRUE_A
from dmac_gym.networks import Network
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.protocol import Side
from dmac_gym.policies.spaces import stamped

MINOR = 1 / 3  # a new network weighs all its inputs alike, so those that matter less are smaller
EDGE_OF_VIEW = 5.0  # observations are clipped to ± this
COLUMNS = 3  # per node


class TaskUnits:
    """An observation is `COLUMNS` values for each node, one for the scale, and then the flows in transit."""

    def __init__(self, network: Network, side: Side, power: float, delay: int, limit: float | None) -> None:
        self.network, self.side, self.power, self.limit = network, side, power, limit
        self.delay = delay if side == "controller" else 0
        self._per_node = COLUMNS * network.n_nodes
        self._size = self._per_node + 1 + self.delay * network.n_edges
        self._constants = math.sqrt(power), network.b, math.inf if limit is None else limit

    def spaces(self, task: str, *, per_edge: bool = False) -> tuple[Box, Box]:
        """For observations and for actions, stamped with all that it takes to make these units again."""
        network = self.network
        facts: dict[str, Any] = {"task": task, "side": self.side, "per_edge": per_edge, "action_bound": 1.0}
        facts |= {"power": self.power, "delay": self.delay, "flow_limit": self.limit}
        facts |= {"nodes": network.n_nodes, "edges": network.n_edges, "network": fingerprint(network)}
        seen = 2 * COLUMNS + 1 + self.delay if per_edge else self._size
        actions = 1 if per_edge else network.n_edges if self.side == "controller" else network.n_nodes
        return (
            stamped(Box(-EDGE_OF_VIEW, EDGE_OF_VIEW, (seen,), np.float32), **facts),
            stamped(Box(-1, 1, (actions,), np.float32), **facts),
        )

    def observe(self, local: Floats, in_transit: Floats | None) -> tuple[Floats, Floats]:
        """A batch of observations, from local ones; and their units, `(2, K, 1)`.

        The first is what an action of 1 stands for. The second is what it would be without a limit.
        """
        observations, units = np.empty((len(local), self._size), FLOAT32), np.empty((2, len(local), 1))
        if self.side == "controller":
            _for_controller(local, in_transit, *self._constants, observations, units)
        else:
            _for_adversary(local, self._constants[0], observations)
            units[:] = self._constants[0]
        return observations, units

    def per_edge(self, observations: Floats) -> Floats:
        """`(K, E, ·)`: each edge's source, its target, the scale, and its own flows in transit."""
        copies, edges = len(observations), self.network.n_edges
        nodes = observations[:, : self._per_node].reshape(copies, -1, COLUMNS)
        ends = nodes[:, self.network.edges].reshape(copies, edges, -1)
        scale = np.broadcast_to(observations[:, self._per_node, None, None], (copies, edges, 1))
        in_transit = observations[:, self._per_node + 1 :].reshape(copies, self.delay, edges)
        return np.concatenate([ends, scale, in_transit.swapaxes(1, 2)], axis=2)


def is_task_observation(observations: Any, stamp: dict[str, Any]) -> bool:
    """Whether a batch has the peaks that the task gives its observations. Few wrappers spare them."""
    nodes = 2 if stamp["per_edge"] else stamp["nodes"]
    in_transit = stamp["delay"] * (1 if stamp["per_edge"] else stamp["edges"])
    if np.shape(observations)[1:] != (COLUMNS * nodes + 1 + in_transit,):
        return False
    first, second = (np.abs(observations[:, column : COLUMNS * nodes : COLUMNS]).max() for column in (0, 1))
    magnitude = observations[:, COLUMNS * nodes]
    # The node that sets the scale has a potential of 1, unless all are near rest or no agent sees that node.
    reaches = first > 0.9999 or bool((magnitude == -1).all()) or stamp["per_edge"]
    within = first < 1.0001 or stamp["flow_limit"] is not None
    return bool(
        reaches
        and within
        and second < (MINOR if stamp["side"] == "controller" else 1) + 1e-4
        and magnitude.min() >= -1
    )


@compiled
def _clipped(value: float) -> float:
    return min(max(value, -EDGE_OF_VIEW), EDGE_OF_VIEW)


@compiled
def _for_controller(
    local: Floats,
    in_transit: Floats | None,
    floor: float,
    b: float,
    limit: float,
    out: Floats,
    units: Floats,
) -> None:
    nodes = local.shape[1]
    for k in range(len(local)):
        highest = scale = floor
        for i in range(nodes):
            level = abs(np.float64(local[k, i, LEVEL]))
            highest, scale = max(highest, level), max(scale, level / _leak(local[k, i, ESTIMATE]))
        unit, units[1, k, 0] = min(b * scale, limit), b * scale
        for i in range(nodes):
            level, kept = np.float64(local[k, i, LEVEL]), np.float64(local[k, i, ESTIMATE])
            push = level - kept * local[k, i, PREVIOUS_LEVEL] - local[k, i, INFLOW]
            out[k, COLUMNS * i] = _clipped(b * level / (_leak(kept) * unit))
            out[k, COLUMNS * i + 1] = MINOR * level / highest
            out[k, COLUMNS * i + 2] = _clipped(MINOR * push / (_leak(kept) * scale))
        out[k, COLUMNS * nodes], units[0, k, 0] = _magnitude(scale / floor), unit
        if in_transit is not None:
            for j, sent in enumerate(in_transit[k].flat):
                out[k, COLUMNS * nodes + 1 + j] = _clipped(sent / unit)


@compiled
def _for_adversary(local: Floats, floor: float, out: Floats) -> None:
    nodes = local.shape[1]
    for k in range(len(local)):
        scale, least = floor, 1.0
        for i in range(nodes):
            leak = _leak(local[k, i, TRUE_A])
            scale, least = max(scale, abs(local[k, i, LEVEL]) / leak), min(least, leak)
        for i in range(nodes):
            leak = _leak(local[k, i, TRUE_A])
            out[k, COLUMNS * i] = local[k, i, LEVEL] / (leak * scale)
            out[k, COLUMNS * i + 1] = least / leak
            out[k, COLUMNS * i + 2] = local[k, i, ESTIMATE] - local[k, i, TRUE_A]
        out[k, COLUMNS * nodes] = _magnitude(scale / floor)


@compiled
def _magnitude(ratio: float) -> float:
    return _clipped(math.log(ratio) / 2 - 1)


@compiled
def _leak(kept: float) -> float:
    return max(1.0 - kept, 1e-7)  # float32 can round a candidate to 1
