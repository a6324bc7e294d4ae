"""Small parts of a large network. A worst case pushes only a few nodes, so it can be sought in one."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym.attack.target import Target, at_unit_energy
from dmac_gym.game.episodes import play
from dmac_gym.game.scenario import Scenario, leaks_of, unchecked
from dmac_gym.networks import Network
from dmac_gym.networks.topology import adjacency

NODES = 32  # at most
WHOLE_STEPS = 5000  # up to this many node-steps, searching the whole network is just as quick
FAINT = 0.003  # the neighbourhood ends at a node that gets less than this share of the centre's level
HELD = 0.99


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    whole: Target
    part: Target  # the same controller, on these nodes alone
    nodes: Ints  # the centre comes first
    inner: Mask  # the nodes to push; one whose edges were cut off would seem weaker than it is

    def holds(self, shares: Floats) -> bool:
        """Whether nearly all of an energy, given as each node's share, is at the nodes that may be pushed."""
        return bool(shares[self.nodes[self.inner]].sum() >= HELD)

    def cut(self, scenario: Scenario) -> Scenario:
        return at_unit_energy(unchecked(scenario.a[..., self.nodes], scenario.w[:, self.nodes] * self.inner))

    def embed(self, scenario: Scenario) -> Scenario:
        a = np.tile(self.whole.extreme_leaks()[0], (len(leaks_of(scenario)), 1))
        w = np.zeros((len(scenario.w), a.shape[1]))
        a[:, self.nodes], w[:, self.nodes] = scenario.a, scenario.w
        return unchecked(a, w)

    def gain_on_whole(self, scenario: Scenario) -> float:
        return float(self.whole.over(len(scenario.w)).replayed(self.embed(scenario)).harm)


def neighbourhood(target: Target, centre: int) -> Neighbourhood | None:
    """None if it would save nothing, if the centre is a hub, or if the controller fits no other network."""
    network = target.network
    if network.n_nodes <= NODES // 2 or target.node_steps <= WHOLE_STEPS:
        return None
    if not 0 < network.degree[centre] < NODES:
        return None
    nodes = _nearest(network, centre)
    index = np.full(network.n_nodes, -1)
    index[nodes] = np.arange(len(nodes))
    edges = index[network.edges]
    rows = [network.candidates[node, : network.n_candidates[node]] for node in nodes]
    small = Network(edges[(edges >= 0).all(axis=1)], rows, b=network.b)
    part = replace(target, network=small, a=None if target.a is None else target.a[nodes])
    try:  # only a trial tells whether a policy is of one fixed size
        part.costs(unchecked(part.extreme_leaks()[0][None], np.zeros((1, 1, len(nodes)))))
    except ValueError:
        return None
    return Neighbourhood(target, part, nodes, small.degree == network.degree[nodes])


def weak_nodes(target: Target) -> Iterator[int]:
    """Nodes by what they cost under a steady push and under an alternating one. No two are adjacent."""
    network, extremes, player = target.network, target.extreme_leaks(), target.player(1)
    push = np.full((1, network.n_nodes), (target.energy / target.node_steps) ** 0.5)
    costs = np.zeros((2, network.n_nodes))
    trials = ((extremes[0], push, 1), (extremes[-1], push * _chequered(network), -1))
    for cost, (a, first, sign) in zip(costs, trials, strict=True):
        levels, flows = np.zeros(network.n_nodes), np.zeros(network.n_edges)
        w = sign ** np.arange(target.rules.horizon)[:, None, None] * first
        for _ in play(player, unchecked(a[None], w)):
            levels += player.game.plant.x[0] ** 2
            flows += player.game.plant.last_u[0] ** 2
        cost[:] = levels + np.bincount(network.edges.ravel(), np.repeat(flows / 2, 2), len(a))
    return _apart(network, costs.max(axis=0))


def _chequered(network: Network) -> Floats:
    """Signs that differ between neighbours where they can, as the levels do when a controller overreacts."""
    _, roots = np.unique(connected_components(_adjacency(network), directed=False)[1], return_index=True)
    signs: Floats = (-1.0) ** dijkstra(_adjacency(network), indices=roots, unweighted=True, min_only=True)
    return signs


def _apart(network: Network, costs: Floats) -> Iterator[int]:
    taken = np.zeros(network.n_nodes, dtype=bool)
    for node in np.argsort(-costs, kind="stable"):
        if not taken[node]:
            taken[_neighbours(network, node)] = True
            yield int(node)


def _nearest(network: Network, centre: int) -> Ints:
    """The nodes that a steady push at `centre` reaches most strongly, and their neighbours."""
    # A node passes on about this share of its neighbour's level.
    passed = network.b**2 / ((1 - network.highest) ** 2 + network.b**2 * network.degree)
    found: dict[int, None] = {}
    frontier = [(-1.0, centre)]
    while frontier and -frontier[0][0] > FAINT and len(found) < NODES:
        strength, node = heapq.heappop(frontier)
        found[node] = None
        for other in _neighbours(network, node).tolist():
            if other not in found and len(found) < NODES:
                found[other] = None
                heapq.heappush(frontier, (strength * passed[other], other))
    return np.array(list(found))


@lru_cache(maxsize=1)  # every site of an attack asks for the same one
def _adjacency(network: Network) -> csr_array:
    return adjacency(network.edges, network.n_nodes)


def _neighbours(network: Network, node: int) -> Ints:
    graph = _adjacency(network)
    return np.asarray(graph.indices[graph.indptr[node] : graph.indptr[node + 1]])
