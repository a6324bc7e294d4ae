"""Where to draw each node."""

import math

import networkx as nx
import numpy as np
from scipy import fft, ndimage
from scipy.sparse import csgraph, csr_array

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.networks import Network
from dmac_gym.networks.topology import adjacency

_SMALL = 150  # nodes; up to here, methods that look at every pair are quick
_PROMINENT = 0.05  # a connected part with a lower share of the edges is drawn too small to be worth refining
_PIVOTS = 30
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Edges are springs. They start stiff, to untangle the graph, and slacken, so that nodes fill the room.
_STIFFNESS = np.geomspace(8, 0.3, 160)
_SPEEDS = np.linspace(3, 0.05, len(_STIFFNESS))  # the longest move in each round, in mesh spacings


def positions(network: Network) -> Floats:
    """`(N, 2)` coordinates: the network's own, or else a layout that is the same every time."""
    if network.positions is not None and (network.positions != network.positions[0]).any():
        return network.positions
    n_parts, part = csgraph.connected_components(adjacency(network.edges, network.n_nodes))
    order = np.argsort(part, kind="stable")
    starts = np.searchsorted(part[order], np.arange(n_parts + 1))
    # The nodes are renumbered part by part, so that each part's edges are a slice. Parallel ones count once.
    edges = np.unique(np.sort(np.argsort(order)[network.edges], axis=1), axis=0)
    slices = np.split(edges, np.searchsorted(edges[:, 0], starts[1:-1]))
    known: dict[bytes, Floats] = {}  # many small parts are often alike, so each shape is laid out once
    shapes = []
    for start, pairs in zip(starts, slices, strict=False):
        key = (pairs - start).tobytes()
        if key not in known:
            known[key] = _connected(pairs - start, refine=len(pairs) >= _PROMINENT * len(edges))
        shapes.append(known[key])
    points = np.empty((network.n_nodes, 2))
    points[order] = _pack(shapes)
    return points


def _connected(edges: Ints, *, refine: bool) -> Floats:
    """One connected part, with its corner at the origin and about a unit of room for each node."""
    if not len(edges):
        return np.zeros((1, 2))
    n_nodes = int(edges.max()) + 1
    graph = adjacency(edges, n_nodes)
    degree = np.diff(graph.indptr)
    is_tree = len(edges) == n_nodes - 1
    if is_tree and degree.max() <= 2:
        return _snake(graph, int(degree.argmin()))
    points = _radial(graph) if is_tree else _pivot_mds(graph)
    if refine and n_nodes > _SMALL and degree.max() > 2:
        points = _spread(points, edges)
    elif refine and n_nodes <= _SMALL and not is_tree:
        settled = nx.kamada_kawai_layout(nx.Graph(edges.tolist()), pos=dict(enumerate(points)))
        points = np.array([settled[node] for node in range(n_nodes)])
    points = points - points.min(axis=0)
    scaled: Floats = points * (1.3 * math.sqrt(n_nodes) - 1) / points.max()
    return scaled


def _snake(graph: csr_array, end: int) -> Floats:
    """A path, folded into rows."""
    rank = np.argsort(csgraph.breadth_first_order(graph, end, return_predecessors=False))
    width = max(6, math.ceil(math.sqrt(len(rank))))
    row, column = np.divmod(rank, width)
    return np.column_stack([np.where(row % 2, width - 1 - column, column), row.max() - row]).astype(float)


def _hops(graph: csr_array, node: int) -> Floats:
    hops: Floats = csgraph.dijkstra(graph, indices=node, unweighted=True)
    return hops


def _radial(tree: csr_array) -> Floats:
    """Rings around the tree's centre, each subtree in a wedge as wide as its share of the leaves."""
    from_one_end = _hops(tree, int(_hops(tree, 0).argmax()))
    root = int(np.maximum(from_one_end, _hops(tree, int(from_one_end.argmax()))).argmin())
    order, parent = csgraph.breadth_first_order(tree, root)
    leaves = (np.diff(tree.indptr) == 1).astype(float)
    for node in order[:0:-1]:
        leaves[parent[node]] += leaves[node]
    wedge_end = np.zeros(len(order))  # grows from the wedge's start as the children take their shares
    middle = np.zeros(len(order))
    for node in order[1:]:
        wedge_end[node] = wedge_end[parent[node]]
        wedge_end[parent[node]] += leaves[node]
        middle[node] = wedge_end[node] + leaves[node] / 2
    angle = 2 * np.pi * middle / leaves[root]
    points: Floats = _hops(tree, root)[:, None] * np.column_stack([-np.sin(angle), np.cos(angle)])
    return points


def _pivot_mds(graph: csr_array) -> Floats:
    """Classical scaling of the distances to a few far-apart nodes (Brandes and Pich's pivot MDS)."""
    n_nodes = graph.shape[0]
    hops = [_hops(graph, 0)]
    while len(hops) < min(_PIVOTS, n_nodes):
        hops.append(_hops(graph, int(np.min(hops, axis=0).argmax())))
    centred = np.square(hops)
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T)
    points = centred.T @ axes[:, [-1, -2]] / np.maximum(variances[[-1, -2]], 1e-9) ** 0.25
    # Nodes with the same neighbours land on one spot, where no force could tell them apart.
    angle = _GOLDEN_ANGLE * np.arange(n_nodes)
    nudged: Floats = points / points.std() + np.column_stack([np.cos(angle), np.sin(angle)]) / n_nodes
    return nudged


def _spread(points: Floats, edges: Ints) -> Floats:
    """Even out a layout over a disc while neighbours stay close.

    The cost grows only linearly, because nodes repel through a mesh, not in pairs.
    """
    side = fft.next_fast_len(min(160, int(7 * len(points) ** 0.5)))  # the mesh has side × side points
    radius = 0.45 * side
    offsets = fft.fftfreq(2 * side, 1 / (2 * side))  # twice the mesh, so that nothing wraps around
    apart = offsets[:, None] + 1j * offsets
    # At this strength, repulsion and the pull to the centre balance on an evenly filled disc.
    kernel = fft.fft2(apart / (np.abs(apart) ** 2 + 0.1) * radius**2 / len(points))
    source, target = edges.T
    degree = np.bincount(edges.ravel())
    z = (points - points.mean(axis=0)) @ [1, 1j]
    z *= radius / np.abs(z).max()
    velocity = np.zeros_like(z)
    for stiffness, speed in zip(_STIFFNESS * len(points) ** 0.25, _SPEEDS, strict=True):
        where = np.clip(np.array([z.real, z.imag]) + side / 2, 0, side - 1)
        row, column = np.rint(where).astype(int)
        density = np.bincount(row * side + column, minlength=side**2).reshape(side, side)
        repulsion = fft.ifft2(fft.fft2(density, kernel.shape) * kernel)
        force = ndimage.map_coordinates(repulsion, where, order=1) - z
        pull = stiffness * (z[target] - z[source])
        np.add.at(force, source, pull)
        np.add.at(force, target, -pull)
        velocity = 0.8 * velocity + force / (4 + stiffness * degree)
        velocity /= np.maximum(1, np.abs(velocity) / speed)
        z += velocity
    return np.column_stack([z.real, z.imag])


def _pack(shapes: list[Floats]) -> Floats:
    """The shapes side by side in rows, tallest first."""
    boxes = np.array([shape.max(axis=0) for shape in shapes]) + 1.4
    width = max(boxes[:, 0].max(), 1.25 * math.sqrt(boxes.prod(axis=1).sum()))
    corners = np.empty_like(boxes)
    left = top = bottom = 0.0
    for index in np.argsort(-boxes[:, 1], kind="stable"):
        wide, tall = boxes[index]
        if left + wide > width:
            left, top = 0.0, bottom
        corners[index] = left, top - tall
        left, bottom = left + wide, min(bottom, top - tall)
    packed: Floats = np.concatenate(shapes) + np.repeat(corners, [len(shape) for shape in shapes], axis=0)
    return packed
