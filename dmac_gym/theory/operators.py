"""What the pipes do and cost: Bu, Bᵀv, BBᵀ, the stage cost, and the effect of the flows in transit.

Kernels take the pipes as `ends`, from `ends_of`, and their gain `b`. The first functions here work on one
copy, and are compiled into the kernels that call them.
"""

from functools import partial

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.networks import Network

inlined = partial(compiled, inlined=True)


def ends_of(network: Network) -> Ints:
    """`(2, E)`: the sources and the targets. They are unsigned, so Numba need not test for negative ones."""
    return np.ascontiguousarray(network.edges.T, np.uint32)


@inlined
def pump(ends: Ints, b: float, u: Floats, x: Floats) -> float:
    """Add Bu to the levels `x`. Returns the cost of these flows."""
    cost = 0.0
    for e in range(len(u)):
        flow = u[e]
        x[ends[0, e]] -= b * flow
        x[ends[1, e]] += b * flow
        cost += flow * flow
    return cost


@inlined
def rise(ends: Ints, b: float, v: Floats, e: int) -> float:
    """The entry of Bᵀv for the edge `e`."""
    return float(b * (v[ends[1, e]] - v[ends[0, e]]))


@inlined
def carry(ends: Ints, b: float, a: Floats, in_transit: Floats, x: Floats) -> None:
    """Advance the levels `x`, with no pushes, past the flows in transit, of which the next is the first."""
    for t in range(len(in_transit)):
        for i in range(len(x)):
            x[i] *= a[i]
        pump(ends, b, in_transit[t], x)


@inlined
def carry_adjoint(ends: Ints, b: float, a: Floats, d_in_transit: Floats, d_x: Floats) -> None:
    """Take the gradient `d_x` back through `carry`, and add the flows' part to `d_in_transit`."""
    for t in range(len(d_in_transit) - 1, -1, -1):
        for e in range(ends.shape[1]):
            d_in_transit[t, e] += rise(ends, b, d_x, e)
        for i in range(len(d_x)):
            d_x[i] *= a[i]


def downhill_flows(network: Network, v: Floats, dtype: type = np.float64) -> Floats:
    """u = −Bᵀv for `(K, N)` potentials: each edge carries material from its higher end to its lower."""
    flows: Floats = np.empty((len(v), network.n_edges), dtype)
    _downhill(network.edges, network.b, _rows(v, network.n_nodes), flows)
    return flows


def net_outflows(network: Network, u: Floats) -> Floats:
    """−Bu for `(K, E)` flows: the transpose of `downhill_flows`."""
    outflows = np.zeros((len(u), network.n_nodes))
    _outflow(network.edges, network.b, _rows(u, network.n_edges), outflows)
    return outflows


def coupling_of(network: Network) -> Floats:
    """BBᵀ, dense."""
    coupling: Floats = (network.input_matrix @ network.input_matrix.T).toarray()
    return coupling


def stage_costs(levels: Floats, flows: Floats) -> Floats:
    """|x|² + |u|², for each row of these."""
    costs: Floats = np.einsum("...n,...n->...", levels, levels) + np.einsum("...e,...e->...", flows, flows)
    return costs


def node_costs(network: Network, levels: Floats, flows: Floats) -> Floats:
    """Each node's share of `stage_costs`: its own level's cost, and half that of each of its pipes."""
    shares = levels**2
    for ends in network.edges.T:
        np.add.at(shares.T, ends, flows.T**2 / 2)
    return shares


@compiled
def _downhill(edges: Ints, b: float, v: Floats, out: Floats) -> None:
    reversed_ends = edges.T[::-1]
    for k in range(len(v)):
        row = v[k]
        for e in range(len(edges)):
            out[k, e] = rise(reversed_ends, b, row, e)


@compiled
def _outflow(edges: Ints, b: float, u: Floats, out: Floats) -> None:
    for k in range(len(u)):
        pump(edges.T, -b, u[k], out[k])


def _rows(values: Floats, width: int) -> Floats:
    """`values` as contiguous float64. Its shape is checked here, because the kernels check no bounds."""
    if values.shape[1:] != (width,):
        raise ValueError(f"got shape {values.shape}, but this network needs (copies, {width})")
    return np.ascontiguousarray(values, np.float64)
