"""The game on the score in dense matrices, independent of the package's filter and solver."""

import numpy as np
from dense import input_matrix
from scipy.linalg import eigh
from scipy.optimize import lsq_linear

BOX = 3 * 0.1**0.5


def response(matrices):
    """From the inputs of steps 0 … T − 2 to the levels that follow, where x⁺ = matrices[t]·x + input."""
    steps, nodes = len(matrices) - 1, len(matrices[0])
    rows, row = [], np.zeros((nodes, steps * nodes))
    for t in range(steps):
        rows.append(row := matrices[t] @ row + np.eye(nodes, steps * nodes, t * nodes))
    return np.vstack(rows)


def flows_response(net, to_levels, delay):
    return to_levels @ np.kron(np.eye(len(to_levels) // net.n_nodes)[:, delay:], input_matrix(net))


def optimum(net, a, w, delay=0, limit=None):
    to_levels = response([np.diag(row) for row in np.broadcast_to(a, np.shape(w))])
    by_flows = flows_response(net, to_levels, delay)
    wanted = np.r_[-to_levels @ np.ravel(w[:-1]), np.zeros(by_flows.shape[1])]
    bound = np.inf if limit is None else limit
    return (
        2 * lsq_linear(np.vstack([by_flows, np.eye(by_flows.shape[1])]), wanted, (-bound, bound), "bvls").cost
    )


def ratio(net, cost, a, w, delay=0, limit=None):
    floor = np.size(w) * 0.1 / 10
    return max(cost, floor) / max(optimum(net, a, w, delay, limit), floor)


def highest_ratio(net, a, K, steps):
    """Of u = Kx: the largest generalised eigenvalue of the cost's quadratic form and the optimum's."""
    closed, free = response([np.diag(a) + input_matrix(net) @ K] * steps), response([np.diag(a)] * steps)
    by_flows = flows_response(net, free, 0)
    best = free.T @ np.linalg.solve(np.eye(len(free)) + by_flows @ by_flows.T, free)
    return eigh(closed.T @ np.kron(np.eye(steps - 1), np.eye(len(a)) + K.T @ K) @ closed, best)[0][-1]
