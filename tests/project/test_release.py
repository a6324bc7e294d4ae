"""What a release offered stays. Never record one again: add a file for each new release."""

import json
from pathlib import Path

import pytest
import release

import dmac_gym

RELEASES = {
    path.stem: json.loads(path.read_text())
    for path in (Path(__file__).parents[1] / "stored").glob("release-*.json")
}
OF_TRAINING = ("dmac_gym.learning.", "training controller ", "training adversary ")


def released(part):
    """Each name that a release recorded in this part, with its record.

    The names and episodes of training are stored among the others, but need torch, so they are checked apart.
    """
    stored = part.removeprefix("training_")
    entries = [entry for each in RELEASES.values() for entry in each.get(stored, {}).items()]
    entries = [each for each in entries if each[0].startswith(OF_TRAINING) == (part != stored)]
    assert entries
    return entries


def within(then, now):
    return all(key in now and within(inner, now[key]) for key, inner in then.items())


@pytest.mark.parametrize("part", [release.names, release.training_names])
def test_public_names_keep_their_arguments_and_defaults(part):
    today = part()
    for name, then in released(part.__name__):
        positional = [parameter for parameter in then if parameter[1]]
        assert today[name][: len(positional)] == positional, name
        defaults = {parameter[0]: parameter[2] for parameter in today[name]}
        assert {parameter[0]: parameter[2] for parameter in then}.items() <= defaults.items(), name


def test_commands_keep_their_flags_and_defaults():
    today = release.flags()
    for command, then in released("flags"):
        for flag, (default, repeatable) in then.items():  # a flag may become repeatable, and then stays so
            assert today[command].get(flag) in ([default, repeatable], [default, True]), (command, flag)


@pytest.mark.parametrize("part", [release.keys, release.attributes])
def test_records_keep_their_keys_and_objects_their_attributes(part):
    today = part()
    for record, then in released(part.__name__):
        assert within(then, today[record]), record


@pytest.mark.parametrize("part", [*release.SEEDED, release.training_episodes])
def test_seeded_figures_stay(part):
    today = part()
    for case, then in released(part.__name__):
        # A network's float32 sums depend on the processor.
        tolerance = 1e-4 if "learned" in case or "training" in case else 1e-6
        assert today[case] == pytest.approx(then, rel=tolerance), case


@pytest.mark.parametrize("part", [release.attacks, release.score_attacks])
def test_the_attack_gets_no_weaker(part):
    today = part()
    for controller, then in released(part.__name__):
        assert today[controller] >= 0.999 * then, controller


def test_a_shielded_source_still_says_what_it_was_asked_for():
    sources = dmac_gym.shielded("zero"), dmac_gym.shielded("zero", gamma=30, pooled=True)
    assert [(each.gamma, each.pooled) for each in sources] == [(None, False), (30, True)]
