"""What `bounds` says about its own figures."""

from dataclasses import replace

import pytest
from dense import network_of, reference

from dmac_gym import analysis
from dmac_gym.analysis.bracket import value_sentence


def test_bounds_says_how_it_certified():
    crude, sdp = (analysis.bounds(network_of(case), certify=True) for case in reference("gains")[:2])
    assert (crude.certified_method, sdp.certified_method) == ("crude", "sdp")


@pytest.mark.parametrize(
    ("uppers", "ending"),
    [
        ({"robust_upper_bound": 10.0001, "minimax_upper_bound": 10.0}, "of 10, and robust has it."),
        ({"robust_upper_bound": 30, "minimax_upper_bound": 10.0005}, "of 10, and minimax has it."),
        ({"robust_upper_bound": 10.002}, "between 10 and 10.002."),
        ({"robust_upper_bound": 30, "certified_upper_bound": 15}, "between 10 and 15."),
        ({}, "between 10 and 20."),
    ],
)
def test_the_sentence_takes_the_least_upper_bound(uppers, ending):
    found = replace(analysis.Bounds(10, 20, 12, 5, cubic_below_lower_bound=True), **uppers)
    assert value_sentence(found).endswith(ending)
