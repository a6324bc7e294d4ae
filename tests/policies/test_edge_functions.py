"""A function for one edge is given whole batches, where that is seen to change nothing."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from dmac_gym import compare, task_policy
from dmac_gym.envs import edge_env

STEPS, EPISODES, EDGES = 8, 8, 30


def cost(policy, network="tree:31", episodes=EPISODES, horizon=STEPS):
    marked = task_policy(policy, edge_env("path:2", task="Mixed-v1"))
    return (
        compare(network, marked, "noise", task="Mixed-v1", episodes=episodes, horizon=horizon)
        .rows[0]
        .mean_cost
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "is_batched"),
    [
        (lambda seen: np.tanh(seen @ np.linspace(0, 0.2, 31)), True),
        (lambda seen: [0.1 * seen[..., 27]], True),
        (lambda seen: 0.1 * seen[27], False),
        (lambda seen: 0.1 if seen[..., 27] > 0 else -0.1, False),
        # These two return one action for each row, and the right ones while the plant is at rest.
        (lambda seen: seen[..., 27] / (1 + np.linalg.norm(seen)), False),
        (lambda seen: seen[..., 27] * (0.1 if np.abs(seen[..., 27]).max() < 2 else 0.3), False),
    ],
)
def test_it_scores_as_it_does_one_edge_at_a_time(function, is_batched):
    calls = []
    by_rows = SimpleNamespace(predict=lambda rows, **_: (np.array([*map(function, rows)]), None))
    assert cost(lambda seen: calls.append(1) or function(seen)) == pytest.approx(cost(by_rows), rel=1e-6)
    # Two episodes are always played again alone, and are too small to batch.
    assert (len(calls) - 2 * STEPS * EDGES < STEPS * EPISODES * EDGES / 10) == is_batched


@pytest.mark.slow
def test_a_function_that_cannot_be_batched_gets_advice_where_that_is_slow():
    with pytest.warns(UserWarning, match=r"once for each edge.*observation\[\.\.\., 27\]") as told:
        cost(lambda seen: 0.1 * seen[27], "path:100", 64, 2)
    assert len(told) == 1
    with warnings.catch_warnings(action="error"):
        cost(lambda seen: 0.1 * seen[..., 27], "path:100", 64, 2)
        cost(lambda seen: 0.1 * seen[27])
