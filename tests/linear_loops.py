"""Linear laws played on whole episodes in dense matrices, independent of the package's recursion."""

from itertools import product

import numpy as np
from dense import input_matrix, random_network
from ratios import flows_response, response
from scipy.linalg import eigh, solve_discrete_are

from dmac_gym import Network


def ragged_network(seed, nodes=3):
    """One to three candidates at a node. With an odd seed it has a second component, and a lone node."""
    rng, net = np.random.default_rng(seed), random_network(seed, nodes, models=3)
    edges, rows = net.edges.tolist(), [row[: 1 + (seed + k) % 3] for k, row in enumerate(net.candidates)]
    if seed % 2:
        edges, rows = [*edges, [nodes, nodes + 1]], [*rows, rng.uniform(0.3, 0.7, 2), [0.6], [0.9]]
    return Network(edges, rows, b=min(net.b, 0.25))


def choices(net):
    return np.array([*product(*(set(row) for row in net.candidates))])


def lqr_law(net, a):
    A, B = np.diag(a), input_matrix(net)
    P = solve_discrete_are(A, B, np.eye(len(A)), np.eye(net.n_edges))
    return -np.linalg.solve(np.eye(net.n_edges) + B.T @ P @ B, B.T @ P @ A)


def fallback(net):
    """As a function `(t, x, in_transit) -> u`."""
    K, A, B = lqr_law(net, net.highest), np.diag(net.highest), input_matrix(net)

    def law(t, x, in_transit):
        for flows in in_transit:
            x = A @ x + B @ flows
        return K @ x

    return law


def state_space(A, B, C, D):
    memory = None

    def law(t, x, in_transit):
        nonlocal memory
        now = memory if t else 0 * (B @ x)
        memory = A @ now + B @ x
        return C @ now + D @ x

    return law


def worst_episode(net, a, law, steps, delay=0):
    """The highest ratio from rest, and its pushes: the top eigenpair of the cost's form and the optimum's."""
    nodes, B, a = net.n_nodes, input_matrix(net), np.broadcast_to(a, (steps, net.n_nodes))
    size = (steps - 1) * nodes
    x, queue, cost = np.zeros((nodes, size)), [np.zeros((net.n_edges, size))] * delay, 0
    for t in range(steps):
        acting, *queue = *queue, law(t, x, queue)
        cost = cost + x.T @ x + acting.T @ acting
        x = a[t][:, None] * x + B @ acting + np.eye(nodes, size, t * nodes)
    free = response([np.diag(row) for row in a])
    by_flows = flows_response(net, free, delay)
    values, vectors = eigh(cost, free.T @ np.linalg.solve(np.eye(size) + by_flows @ by_flows.T, free))
    return values[-1], np.r_[vectors[:, -1], np.zeros(nodes)].reshape(steps, nodes)


def exact_ratio(net, law, steps, delay=0):
    return max(worst_episode(net, a, law, steps, delay)[0] for a in choices(net))
