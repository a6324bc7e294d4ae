"""A pool keeps what attacks find, on its environment's plant, and draws by the last ratios."""

import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from dmac_gym import Scenario, ScenarioPool, replay
from dmac_gym._support.checks import Notice
from dmac_gym.analysis import attack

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


def test_a_wrapped_task_replays_its_share_and_reports_the_returns():
    pool = ScenarioPool(env := gym.make("dmac_gym/Mixed-v1", **ABOUT), seed=0)
    scenario = Scenario(env.unwrapped.network.highest, np.full((12, 3), [0.5, 0, -0.5]))
    pool.update([scenario], [-50])
    ratio = 1 / replay("path:3", "zero", scenario, task="Mixed-v1").score
    wrapped, returns = pool.wrap(env), []
    for seed in range(200):
        wrapped.reset(seed=seed)
        returns.append(sum(wrapped.step([0, 0])[1] for _ in range(12)))
    assert np.isclose(returns, 1 - ratio).sum() == pytest.approx(50, abs=15)
    assert pool.ratios == {scenario: pytest.approx(ratio)}
    with pytest.raises(ValueError, match="wrap each copy"):
        pool.wrap(gym.make_vec("dmac_gym/Mixed-v1", 2))


def test_a_model_that_learns_from_the_pool_is_attacked_without_a_notice():
    pool = ScenarioPool(env := gym.make("dmac_gym/Mixed-v1", **ABOUT), seed=0)
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", pool.wrap(env, 1), n_steps=64, seed=0)
    with warnings.catch_warnings(action="error"):
        assert pool.attack(model, effort=0.003).method == "gradient"
    before = dict(pool.ratios)
    model.learn(64)
    assert pool.ratios.keys() == before.keys() and pool.ratios != before


def test_a_start_outside_the_box_is_clipped_with_a_notice():
    far = Scenario([0.7] * 3, np.full((12, 3), 5))
    about = {"task": "Mixed-v1", "objective": "score", "horizon": 12, "effort": 0.003}
    with pytest.warns(Notice, match="leaves the box"):
        found = attack("path:3", "zero", start=far, **about)
    with warnings.catch_warnings(action="error"):
        assert attack("path:3", "zero", start=found.scenario, **about).score <= found.score
