"""Training in the graph view: its runs, its optimiser and its options."""

import json
from pathlib import Path

import pytest
import torch
from ratios import ratio

from dmac_gym import load_network
from dmac_gym.attack.rollouts import replayed_cost
from dmac_gym.learning import TrainingOptions, score_attacks
from dmac_gym.learning.graph_learner import GraphLearner
from dmac_gym.learning.scores import in_training
from dmac_gym.learning.soap import Soap

SLOW = load_network("tree:7", candidates="slow")


@pytest.mark.slow
def test_a_run_resumes_and_a_game_meets_attacks(command):
    brief = (
        "train",
        "game",
        "path:3",
        "--view",
        "graph",
        "--horizon",
        10,
        "--task",
        "Mixed-v1",
        "--layers",
        4,
    )
    assert command(*brief, "--steps", 500)[0] == 0
    before = json.loads(Path("runs/Mixed-v1/history.json").read_text())["history"]
    status, out, _ = command("train", "game", "--resume", "--steps", 1400, "--out", "runs/Mixed-v1")
    after = json.loads(Path("runs/Mixed-v1/history.json").read_text())["history"]
    assert (status, after[:-1]) == (0, before)
    assert "after 1,440 samples: a score of" in out


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["gain", "score"])
def test_a_resumed_game_keeps_its_stored_attacks(objective, command, monkeypatch):
    monkeypatch.setattr(score_attacks, "ITERATIONS", 2)
    line = f"train game path:3 --view graph --objective {objective} --horizon 6 --task Mixed-v1 --layers 4"
    assert command(*line.split(), "--steps", 2500)[0] == 0
    stored = torch.load("runs/Mixed-v1/checkpoint.pt")["learners"]["controller"]["attacks"]
    assert command("train", "game", "--resume", "--steps", 2700, "--out", "runs/Mixed-v1")[0] == 0
    resumed = torch.load("runs/Mixed-v1/checkpoint.pt")
    attacks = resumed["learners"]["controller"]["attacks"]
    assert stored and resumed["options"]["objective"] == objective
    if objective == "gain":  # these climb, so they are known by their age
        assert max(each["age"] for each in attacks) == max(each["age"] for each in stored) + 1
    else:
        assert all(any(torch.equal(old["w"], each["w"]) for each in attacks) for old in stored)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["tree:7", None])
def test_the_game_on_the_score_plays_true_ratios_and_its_gradient_lowers_them(network):
    options = TrainingOptions("game", network, view="graph", objective="score", horizon=12, steps=1)
    learner = GraphLearner("controller", SLOW, options, 0)
    adversary, weights = learner._adversary, learner.state()["parameters"].values()

    def true_ratios():
        rules, policy = adversary.rules, in_training(learner.weights())
        episodes = [(each.network, each.scenario) for each in adversary.attacks]
        return [ratio(on, replayed_cost(on, rules, policy, one), one.a, one.w) for on, one in episodes]

    for update in range(
        score_attacks.BAITS_EVERY, 4 * score_attacks.SEARCH_EVERY, score_attacks.SEARCH_EVERY
    ):
        adversary.add_gradient(update, learner._costs, learner.weights)
    assert (len({each.network.n_nodes for each in adversary.attacks}) > 1) == (network is None)
    before = true_ratios()
    assert [each.ratio for each in adversary.attacks] == pytest.approx(before, rel=1e-4)
    for weight in weights:
        weight.data -= 1e-4 * weight.grad.sign()
    assert max(true_ratios()) < max(before)


def test_soap_finds_the_least_of_a_badly_scaled_quadratic_that_adam_does_not():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(6, 6, generator=generator))[0] * torch.logspace(0, -2, 6)
    best, errors = torch.randn(6, 4, generator=generator), []
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(6, 4, requires_grad=True)
        optimiser = kind([weight])
        for update in range(150):
            optimiser.param_groups[0]["lr"] = 0.2 * (1 - update / 150)
            optimiser.zero_grad()
            (turn.T @ (weight - best)).square().sum().backward()
            optimiser.step()
        errors.append((weight - best).abs().max().item())
    assert errors[0] < 0.05 < errors[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"role": "adversary"}, "trains a controller"),
        ({"task": "Delay"}, "Delay is not one of them"),
        ({"algorithm": "ppo"}, "use one of: gradient"),
        ({"layers": (8, 8)}, "one layer"),
        ({"objective": "score"}, "only a game in the graph view"),
        ({"role": "game", "objective": "cost"}, "unknown objective"),
    ],
)
def test_options_that_do_not_fit_the_graph_view_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        TrainingOptions(view="graph", **options)
