"""Intervals and verdicts, by simulation."""

import numpy as np
import pytest

from dmac_gym import benchmark, load_policy
from dmac_gym.evaluation.scores import scored

OPTIMUM = np.ones((1, 3, 64))


def costs(rng, seeds, seed_spread, luck):
    """Each seed has a true score around 0.6, and all meet the same episodes, whose luck has a mean of 1."""
    return luck / rng.normal(0.6, seed_spread, (seeds, 1, 1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [1, 2, 3, 5])
@pytest.mark.parametrize("seed_spread", [0, 0.01, 0.06])
def test_an_interval_covers_the_true_score_19_times_in_20(seeds, seed_spread):
    rng, spread = np.random.default_rng(0), seed_spread if seeds > 1 else 0
    found = [
        scored(costs(rng, seeds, spread, rng.gamma(16, 1 / 16, OPTIMUM.shape)), OPTIMUM) for _ in range(1500)
    ]
    low, high = np.transpose([each.interval() for each in found])
    # Where seeds and episodes matter alike, two or three seeds leave the interval on the safe side.
    most = 1 if seed_spread == 0.01 and seeds > 1 else 0.98
    assert 0.935 < np.mean((low < 0.6) & (high > 0.6)) <= most


def test_two_trainings_that_are_alike_are_seldom_told_apart():
    rng, leads = np.random.default_rng(0), []
    for _ in range(1000):
        luck = rng.gamma(16, 1 / 16, OPTIMUM.shape)
        first, second = (scored(costs(rng, 3, 0.03, luck), OPTIMUM) for _ in range(2))
        leads.append(first.lead_over(second))
    assert 0 < np.mean(np.abs(leads)) < 0.06


def test_a_verdict_pairs_the_episodes():
    class Weaker:
        def __init__(self, env):
            self.damped = load_policy("damped", env)

        def predict(self, observation, **_):
            return 0.8 * self.damped.predict(observation)[0], None

    result = benchmark(Weaker, tasks="Mixed-v1")
    assert result.interval[0] < result["damped"].score < result.interval[1]
    assert "loses to damped" in " ".join(str(result).split())


def test_two_seeds_of_one_policy_have_the_interval_of_its_episodes():
    result = benchmark(train=lambda env, seed: "damped", tasks="Mixed-v1", seeds=2)
    assert result.interval == pytest.approx(result["damped"].interval)
    assert np.diff(result.interval) > 0.01
