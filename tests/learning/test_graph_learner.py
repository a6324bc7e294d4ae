"""Training in the graph view: its runs, its optimiser and its options."""

import json
from pathlib import Path

import pytest
import torch

from dmac_gym.learning import TrainingOptions
from dmac_gym.learning.soap import Soap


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
    ],
)
def test_options_that_do_not_fit_the_graph_view_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        TrainingOptions(view="graph", **options)
