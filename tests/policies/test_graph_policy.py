"""A user's graph policy, and the one that `train --view graph` makes."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from dense import play

from dmac_gym import analysis, compare, graph_policy, load_network, load_policy, shielded
from dmac_gym.attack.rollouts import cost_gradient, roll_out
from dmac_gym.controllers import graph_network as graph
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import unchecked
from dmac_gym.learning import Simulator, TrainingOptions
from dmac_gym.learning.graph_learner import GraphLearner
from dmac_gym.policies.players import Player
from dmac_gym.policies.policy_file import read_weights, write_weights

SLOW = load_network("tree:7", candidates="slow")


def smoothed(nodes, edges, edge_index, state):
    level = nodes[:, 0] if state is None else (nodes[:, 0] + state) / 2
    return level[edge_index[0]] - level[edge_index[1]] + 0.1 * edges[:, 2], level


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell, self.dropout = torch.nn.LSTMCell(13, 4), torch.nn.Dropout(0.5)
        self.out = torch.nn.Linear(9, 1)

    def forward(self, nodes, edges, edge_index, state):
        state = self.cell(5 * nodes, state)
        source, target = self.dropout(state[0])[edge_index]
        return self.out(torch.cat([source - target, edges], dim=1)), state


def mean_cost(policy, task="Flawed-v1", network="tree:7", episodes=3):
    return compare(network, policy, "sine", task=task, episodes=episodes, horizon=30).rows[0].mean_cost


@pytest.mark.parametrize("network", ["tree:7", "grid:3x4"])
def test_a_batch_of_a_function_plays_as_each_episode_of_the_task_does(network):
    env, costs = gym.make("dmac_gym/Flawed-v1", network=network, disturbance="sine", horizon=30).unwrapped, []
    for seed in range(3):
        seen, state = env.reset(seed=seed)[0], None
        for _ in range(30):
            action, state = smoothed(*env.graph(seen), env.edge_index, state)
            seen, *_, info = env.step(action)
            costs.append(info["cost"] / env.network.n_nodes)
    policy = graph_policy(smoothed)
    assert mean_cost(policy, network=network) == pytest.approx(np.mean(costs), rel=1e-5)
    infos = play(env, load_policy(policy, env), seed=2)[3]  # which drops the state
    assert [info["cost"] / env.network.n_nodes for info in infos] == pytest.approx(costs[60:], rel=1e-4)


def test_a_module_earns_in_the_simulator_what_it_costs_in_compare():
    module, sim = Recurrent(), Simulator("Flawed-v1", copies=3, disturbance="sine", horizon=30)
    cost = mean_cost(graph_policy(module))
    assert module.training and module.dropout.training
    module.eval()
    rows, state, returns = sim.reset(seed=0), None, 0
    for _ in range(30):
        actions, state = module(*rows, sim.edge_index, state)
        rows, rewards = sim.step(actions)
        returns = returns + rewards
    assert ((1 - returns) * sim.optimum).mean().item() / 210 == pytest.approx(cost, rel=1e-4)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The files of a policy before and after a few updates."""
    options = TrainingOptions(view="graph", task="Mixed-v1", steps=60_000, layers=[8], learning_rate=0.01)
    learner, folder = GraphLearner("controller", None, options, 0), tmp_path_factory.mktemp("graph")
    write_weights(learner.weights(), folder / "before.npz")
    learner.learn(options.steps, 0, lambda: None)
    write_weights(learner.weights(), folder / "after.npz")
    return folder / "before.npz", folder / "after.npz"


@pytest.mark.slow
@pytest.mark.parametrize("flaws", [{}, {"delay": 2, "flow_limit": 0.3}], ids=" ".join)
@pytest.mark.parametrize("kind", ["module", "saved"])
def test_the_attacks_gradient_is_that_of_finite_differences(kind, flaws, saved):
    source = graph_policy(Recurrent()) if kind == "module" else saved[1]
    player = Player(Game(SLOW, 2, Rules(gamma=0, horizon=12, **flaws)), "controller", source)
    rng, a = np.random.default_rng(0), np.stack([SLOW.highest, SLOW.lowest])
    w, direction = 0.5 + 0.1 * rng.normal(size=(2, 12, 2, 7))
    gradient = cost_gradient(roll_out(player, unchecked(a, w), traced=True))
    costs = [roll_out(player, unchecked(a, w + step * direction)).cost for step in (1e-3, -1e-3)]
    assert np.einsum("tkn,tkn->k", gradient, direction) == pytest.approx(
        (costs[0] - costs[1]) / 2e-3, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_a_module_is_attacked_by_its_gradients_behind_either_shield(pooled):
    policy, rules = graph_policy(Recurrent()), {"horizon": 10, "iterations": 2, "energy": 1e-4}
    bare, safe = (analysis.attack(SLOW, each, **rules) for each in (policy, shielded(policy, pooled=pooled)))
    assert bare.method == safe.method == "gradient"
    assert safe.gain <= analysis.lower_bound(SLOW) * (1 + 1e-5) < bare.gain


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda edges: (edges[1:, 0], None), r"graph policy faulty at step 2 has shape \(17,\)"),
        (lambda edges: (edges[:, 0] * np.nan, None), "graph policy faulty at step 2 holds NaN"),
        (lambda edges: edges[:, 0], r"at step 2 came alone; return \(actions, state\)"),
    ],
)
def test_a_wrong_answer_is_named_with_its_step(answer, message):
    def faulty(nodes, edges, edge_index, state):
        return answer(edges) if state == 2 else (0 * edges[:, 0], (state or 0) + 1)

    with pytest.raises(ValueError, match=message):
        mean_cost(graph_policy(faulty))
    with pytest.raises(ValueError, match="an instance of a torch module"):
        graph_policy(Recurrent)


@pytest.mark.slow
def test_training_lowers_the_cost_on_a_network_that_it_did_not_see(saved):
    before, after = compare("ring:30", saved, "step", task="Mixed-v1", episodes=4).rows
    assert after.mean_cost < 0.9 * before.mean_cost


@pytest.mark.slow
def test_the_saved_policy_acts_in_numpy_as_in_torch(saved):
    weights = {name: torch.tensor(array) for name, array in read_weights(saved[1]).arrays.items()}

    class InTorch(torch.nn.Module):
        def forward(self, *arguments):
            return graph.act(torch, weights, *arguments)

    assert mean_cost(saved[1]) == pytest.approx(mean_cost(graph_policy(InTorch())), rel=1e-4)


@pytest.mark.slow
def test_the_shipped_policy_plays_without_torch():
    code = (
        "import sys, dmac_gym; sys.modules['torch'] = None; "
        "rows = dmac_gym.compare('ring:9', ['learned-graph', 'damped'], 'step', task='Delay-v1').rows; "
        "print(rows[0].mean_cost / rows[1].mean_cost)"
    )
    assert float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 0.9
