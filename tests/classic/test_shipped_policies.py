"""How well `learned`, `learned-noise` and `learned-adversary` play."""

import pytest
from dense import from_rest, gain_of, play

from dmac_gym import analysis, compare, load_network, load_policy

pytestmark = pytest.mark.slow


def test_the_shipped_controllers_beat_minimax_on_an_unseen_network():
    net = load_network("tree:4000", seed=11)
    result = compare(
        net, ["minimax", "learned", "learned-noise"], ["noise", "step", "sine"], episodes=2, seed=11
    )
    assert result.row("learned-noise", "noise").relative_cost <= 0.83
    for disturbance, most in (("noise", 0.83), ("step", 1.03), ("sine", 0.88)):
        assert result.row("learned", disturbance).relative_cost <= most


def test_learned_withstands_the_attack():
    net = load_network("tree:7", seed=11)
    assert analysis.attack(net, "learned", iterations=60).gain <= 1.15 * analysis.lower_bound(net)


def test_the_shipped_adversary_comes_near_the_attack():
    env = from_rest(load_network("grid:5x5", seed=11), "learned-adversary")
    gain = gain_of(play(env, load_policy("minimax", env), seed=0)[3])
    assert (
        gain >= 0.8 * analysis.attack(env.unwrapped.network, "minimax", a=env.unwrapped.a, iterations=60).gain
    )
