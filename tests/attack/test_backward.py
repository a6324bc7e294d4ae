"""The backward pass is right under each flaw and under all, by finite differences and by torch."""

from itertools import chain

import numpy as np
import pytest
import torch
from dense import random_scenario
from torch import nn

from dmac_gym import graph_policy, guarded, load_network, shielded
from dmac_gym.attack import rollouts
from dmac_gym.attack.worst_case import make_target
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import changed, joined
from dmac_gym.learning import Simulator
from dmac_gym.policies import players
from dmac_gym.shields import guard

pytestmark = pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
SLOW, STEPS = load_network("tree:7", candidates="slow"), 12
EACH = [{"sensor_noise": 0.5}, {"delay": 3}, {"flow_limit": 0.4}, {"drift": 0.2}]
FLAWS = pytest.mark.parametrize("flaws", [{}, *EACH, dict(chain(*map(dict.items, EACH)))], ids=" ".join)


class Remembering(nn.Module):
    """It reads every column of the rows."""

    def __init__(self, gain=0.5):
        super().__init__()
        self.gain = gain
        torch.manual_seed(0)
        self.layer = nn.Linear(13 + 13 + 5 + 1, 1)

    def forward(self, nodes, edges, edge_index, state):
        state = 0 * edges[:, :1] if state is None else state
        state = torch.tanh(4 * self.layer(torch.cat([*nodes[edge_index], edges, state], 1)))
        return self.gain * state[:, 0] + 0.1 * edges[:, 1], state


class Pooling(Remembering):
    def forward(self, nodes, edges, edge_index, state):
        actions, state = super().forward(nodes, edges, edge_index, state)
        return actions - actions.mean(), state


def gradient_of(controller, flaws, seeds=(0, 1)):
    target = make_target(SLOW, controller, Rules(gamma=0, horizon=STEPS, **flaws))
    noise, drift = flaws.get("sensor_noise", 0), flaws.get("drift", 0)
    scenarios = [random_scenario(SLOW, STEPS, seed, 0.3, noise, drift) for seed in seeds]
    assert target.gradients
    return target, scenarios, rollouts.cost_gradient(target.roll_out(joined(scenarios)))


def require_finite_differences(controller, flaws):
    target, scenarios, gradient = gradient_of(controller, flaws)
    batch, direction = joined(scenarios), np.random.default_rng(0).normal(size=gradient.shape)
    misses = []
    for step in (2e-4, 5e-5):  # an estimate may jump within a long step, and rounding blurs a short one
        higher, lower = (
            target.costs(changed(batch, w=batch.w + sign * step * direction)) for sign in (1, -1)
        )
        misses.append(np.abs(np.sum(gradient * direction, (0, 2)) - (higher - lower) / (2 * step)))
    assert np.min(misses, axis=0).max() < 1e-3 * np.linalg.norm(gradient[:, 0])


@FLAWS
@pytest.mark.parametrize("controller", ["robust", "learned", "learned-graph", "learned-graph-pooled"])
def test_it_equals_finite_differences(controller, flaws):
    require_finite_differences(controller, flaws)


def test_it_follows_the_flows_that_a_shield_really_sent():
    require_finite_differences(shielded(graph_policy(Remembering())), {"delay": 3})


@FLAWS
@pytest.mark.parametrize("steps", [0, STEPS], ids=["endless", "finite"])
def test_it_passes_through_the_guard(flaws, steps, monkeypatch):
    monkeypatch.setattr(guard, "MOST_STEPS", steps)
    uphill = graph_policy(Remembering(gain=4))
    target, scenarios, _ = gradient_of(guarded(uphill), flaws)
    bare = gradient_of(uphill, flaws)[0].costs(joined(scenarios))
    assert target.costs(joined(scenarios)) != pytest.approx(bare, rel=1e-3)
    require_finite_differences(guarded(uphill), flaws)


@pytest.mark.parametrize("flaws", [{}, {"delay": 3}], ids=" ".join)
def test_it_follows_a_guard_whose_flows_a_shield_changes(flaws):
    require_finite_differences(shielded(guarded(graph_policy(Remembering(gain=4))), pooled=True), flaws)


def test_it_holds_where_episodes_are_played_apart():
    require_finite_differences(graph_policy(Pooling()), {"delay": 3})


def test_a_batch_too_large_to_keep_has_the_same_gradient(monkeypatch):
    kept = gradient_of("learned-graph-pooled", {"delay": 3})[2]
    monkeypatch.setattr(players, "KEPT_STEPS", 0)
    assert gradient_of("learned-graph-pooled", {"delay": 3})[2] == pytest.approx(kept, rel=1e-5)


@FLAWS
def test_it_equals_torchs_gradient_through_the_simulator(flaws):
    module = Remembering()
    _, (scenario,), gradient = gradient_of(graph_policy(module), flaws, [0])
    sim = Simulator("Mixed-v1", SLOW, horizon=STEPS, disturbance=scenario, **flaws)
    rows, state, total = sim.reset(), None, 0
    sim.episode.w.requires_grad_()
    for _ in range(STEPS):
        actions, state = module(*rows, sim.edge_index, state)
        rows, reward = sim.step(actions)
        total = total + reward
    (-total * sim.optimum).backward()
    assert gradient[:, 0] == pytest.approx(sim.episode.w.grad.numpy(), abs=1e-4 * np.abs(gradient).max())
