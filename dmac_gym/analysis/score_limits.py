"""What is proved of the best worst score that a controller can have. docs/proofs.md has both proofs."""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dmac_gym._support.arrays import Floats
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.game.rules import FLAWS, NOT_IN_SCORES, Rules, lists_rules, read_rules
from dmac_gym.game.tally import floor_of, push_limit
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.tasks.table import read_network, task_row
from dmac_gym.theory.hindsight import TOLERANCE
from dmac_gym.theory.riccati import RiccatiWeight
from dmac_gym.theory.running_optimum import all_gains, optimum_and_gradient

NOT_IN_BOUNDS = (*NOT_IN_SCORES, "gamma", "observation", *FLAWS)
MOST_VALUES = 6e7  # choices of the leaks × steps × nodes², which takes about a minute
PROBED_NODES = 3


@lists_rules(NOT_IN_BOUNDS)
def score_bounds(
    network: NetworkSource, *, task: str | None = None, **rules: Any
) -> tuple[float | None, float]:
    """`(low, high)`: `robust-lqr` is proved to keep a worst score of `low`, and no controller passes `high`.

    Both are for the flawless plant. `low` is None where there are too many choices of the leaks to try.
    It tries only the candidates, so unlike `high` it says nothing of a true `a` between them.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        task: "Mixed-v1", for its candidates on a network that has none of its own.

    >>> low, high = score_bounds("path:3", task="Mixed-v1", horizon=30)
    >>> 0.5 < low < high < 1
    True
    """
    if task_row(task).flaws:
        raise ValueError(f"the bounds are for the flawless plant, and {task} has flaws; give task='Mixed-v1'")
    loaded, given = read_network(network, rules, task), read_rules("score_bounds", rules, NOT_IN_BOUNDS)
    with one_blas_thread():
        values = math.prod(map(float, loaded.n_candidates)) * given.horizon * loaded.n_nodes**2
        low = 1 / _robust_lqr_ratio(loaded, given.horizon) if values <= MOST_VALUES else None
        return low, score_ceiling(loaded, given)


def _robust_lqr_ratio(network: Network, steps: int) -> float:
    """Its highest ratio over all pushes and leaks. The push limit and the floor could only lower it.

    With innovations of unit weight as the input, the ratio is the squared gain of a linear system whose state
    is the levels and the filter's mean. A Riccati recursion says whether a number is above that.
    """
    nodes, B = network.n_nodes, network.input_matrix.toarray()
    a = np.array(
        [
            *product(
                *(row[:count] for row, count in zip(network.candidates, network.n_candidates, strict=True))
            )
        ]
    )
    law = -B.T @ RiccatiWeight(network).times(network.highest[None], np.diag(network.highest)).T
    gains, A = all_gains(network, a, steps, 0), a[:, :, None] * np.eye(nodes)
    moves, weight = np.zeros((len(a), 2 * nodes, 2 * nodes)), np.zeros((2 * nodes, 2 * nodes))
    moves[:, :nodes, :nodes], moves[:, :nodes, nodes:] = A + B @ law, -A
    weight[:nodes, :nodes] = np.eye(nodes) + law.T @ law

    def is_above(ratio: float) -> bool:
        value = np.broadcast_to(weight, moves.shape)
        for gain in gains[-2::-1]:
            enters = np.concatenate([np.broadcast_to(np.eye(nodes), gain.shape), gain], axis=1)
            coupled = value @ enters
            room = ratio * gain - enters.swapaxes(1, 2) @ coupled
            try:
                np.linalg.cholesky(room)
            except np.linalg.LinAlgError:
                return False
            value = (
                weight
                + moves.swapaxes(1, 2)
                @ (value + coupled @ np.linalg.solve(room, coupled.swapaxes(1, 2)))
                @ moves
            )
        return True

    low, high = 1.0, 2.0
    while not is_above(high):
        low, high = high, 2 * high
    while high > low * (1 + 1e-5):
        middle = (low + high) / 2
        low, high = (low, middle) if is_above(middle) else (middle, high)
    return high * (1 + 1e-6)  # the flows are rounded to float32


def score_ceiling(network: Network, rules: Rules) -> float:
    """An upper bound on any worst score, from the pushes for which reacting a step late costs the most."""
    start, limit, floor = rules.horizon // 2, push_limit(rules), floor_of(network.n_nodes, rules)
    a, w = network.highest[None], np.zeros((rules.horizon, network.n_nodes))

    def loss(shares: Floats) -> tuple[float, Floats]:
        w[start:] = limit * shares.reshape(-1, network.n_nodes)
        (late, d_late), (best, d_best) = (
            optimum_and_gradient(network, a, w, delay, math.inf) for delay in (start + 1, 0)
        )
        if late <= floor:
            return -late / floor + 1, -limit * d_late[start:].ravel() / floor
        slope = d_late / late - d_best * (best > floor) / best
        return -math.log(late / max(best * (1 + 2 * TOLERANCE), floor)), -limit * slope[start:].ravel()

    least = 0.0
    for node in np.argsort((1 - network.highest) / (network.degree + 1e-9), kind="stable")[:PROBED_NODES]:
        first = np.zeros_like(w[start:])
        first[:2, node] = 1
        options = {
            "method": "L-BFGS-B",
            "jac": True,
            "bounds": [(-1, 1)] * first.size,
            "options": {"maxiter": 200},
        }
        least = min(least, minimize(loss, first.ravel(), **options).fun)
    return math.exp(least)
