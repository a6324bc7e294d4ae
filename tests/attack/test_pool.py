"""A pool keeps what attacks find, on its environment's plant, and draws by the last ratios."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from dmac_gym import Scenario, ScenarioPool, replay

ABOUT = {"network": "path:3", "horizon": 12}


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_its_attacks_are_on_the_environments_plant_and_go_on_from_the_last(mode):
    pool = ScenarioPool(gym.make_vec("dmac_gym/Delay-v1", 2, mode, delay=3, **ABOUT), seed=0)
    assert pool.draw(2) == [None, None]
    first = pool.attack("damped")
    pool.update(first.scenarios, [1 - 1 / score_of(each) for each in first.scenarios])
    assert (
        first.score == score_of(first.scenario) and first.score >= pool.attack("damped", effort=0.003).score
    )
    assert {*first.scenarios} < {*pool.ratios} and {*pool.draw(20)} <= {*pool.ratios}


def score_of(scenario):
    return replay("path:3", "damped", scenario, task="Delay-v1", delay=3).score


def test_it_draws_in_proportion_to_the_eighth_power_of_the_last_ratio():
    pool, twin = (ScenarioPool(gym.make("dmac_gym/Mixed-v1", **ABOUT), seed=1) for _ in range(2))
    easy, hard = (Scenario([0.7] * 3, np.full((12, 3), push)) for push in (0.1, 0.2))
    for each in (pool, twin):
        each.update([easy, None, hard], [-9, -99, 1 - 2 * 3 ** (1 / 8)])
        each.update([easy], [-1])
    assert Counter(drawn := pool.draw(4000))[hard] == pytest.approx(3000, abs=90) and twin.draw(4000) == drawn


def test_bad_input_is_named_and_changes_nothing():
    with pytest.raises(ValueError, match="needs a dmac-gym environment"):
        ScenarioPool(gym.make("Pendulum-v1"))
    pool, scenario = (
        ScenarioPool(gym.make("dmac_gym/Mixed-v1", **ABOUT)),
        Scenario([0.7] * 3, np.ones((12, 3))),
    )
    refused = {
        "one per scenario": ([scenario], [1, 2]),
        "NaN": ([scenario], [np.nan]),
        "Scenario": ([3], [0]),
    }
    for message, given in refused.items():
        with pytest.raises(ValueError, match=message):
            pool.update(*given)
    assert not pool.ratios
