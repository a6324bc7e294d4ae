import pytest

from dmac_gym import Network, analysis


@pytest.mark.slow
def test_uncertain_nodes_count_towards_the_work_wherever_they_are_listed():
    edges, rows = [(node, node + 1) for node in range(128)], [[0.7]] * 99 + [[0.3, 0.7]] * 30
    last, first = (analysis.score_bounds(Network(edges, each), horizon=4) for each in (rows, rows[::-1]))
    assert last[0] is first[0] is None and last[1] == pytest.approx(first[1], rel=1e-3)
