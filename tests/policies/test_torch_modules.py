"""A torch module plays as the same law in NumPy does, whatever it holds and however it is wrapped."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

from dmac_gym import compare, graph_policy, load_network, load_policy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings(r"ignore:.*torch\.jit")]

compiled = partial(torch.compile, backend="eager")


def cost(controller="damped", disturbance="noise"):
    result = compare("tree:7", controller, disturbance, episodes=3, horizon=6)
    assert not result.notes
    return result.rows[0].mean_cost


class Pushing(torch.nn.Module):
    def forward(self, seen, scale: float = 0.1, offset: float = 0.5):
        return offset + scale * seen[..., 0]


@pytest.mark.parametrize("wrap", [lambda module: module, compiled, torch.jit.script])
def test_a_module_is_an_adversarys_policy(wrap):
    expected = cost(disturbance=lambda obs: 0.5 + 0.1 * obs[:, 0])
    assert cost(disturbance=wrap(Pushing())) == pytest.approx(expected)


def test_a_compiled_module_of_the_step_gives_pushes():
    class Ramp(torch.nn.Module):
        def forward(self, step, levels, generator):
            return np.full(7, step)

    assert cost(disturbance=compiled(Ramp())) == cost(disturbance=np.arange(6.0).repeat(7).reshape(6, 7))


class Pooling(torch.nn.Module):
    def forward(self, nodes, edges, edge_index, state: int | None, batch: torch.Tensor | None = None):
        parts = torch.zeros_like(nodes[:, 0]).long() if batch is None else batch
        total = torch.zeros_like(nodes[:, 0]).index_add(0, parts, nodes[:, 0])
        return 0.2 * edges[:, 1] + 0.01 * total[parts[edge_index[0]]], state


@pytest.mark.parametrize("wrap", [compiled, torch.jit.script, torch.nn.DataParallel])
def test_a_wrapped_graph_network_is_given_its_batch(wrap):
    assert cost(graph_policy(wrap(Pooling()))) == pytest.approx(cost(graph_policy(Pooling())))


SOURCE, TARGET = load_network("tree:7").edges.T.tolist()


def downhill(obs):
    return 0.4 * (obs[SOURCE, 0] - obs[TARGET, 0])


class Downhill(torch.nn.Module):
    def __init__(self, first=0.0):
        super().__init__()
        self.first = torch.nn.Parameter(torch.tensor(first), requires_grad=False)
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(0.4)), torch.nn.Dropout()

    def forward(self, obs):
        return self.dropout(self.gain * (obs[..., SOURCE, 0] - obs[..., TARGET, 0]))


@pytest.mark.parametrize("first", [0, True, 1j])
def test_a_parameter_that_is_no_real_number_does_not_set_the_precision(first):
    assert cost(Downhill(first)) == pytest.approx(cost(downhill))


def learn(module):
    module.gain.data += 1


TRAINS = {
    "returns nothing": lambda self, mode=True: torch.nn.Module.train(self, mode) and None,
    "takes nothing": learn,
    "takes two": lambda self, buffer, steps: learn(self),
    "takes an epoch": lambda self, epoch: learn(self),
    "takes optional steps": lambda self, steps=1000: learn(self),
}


@pytest.mark.parametrize("wrap", [lambda module: module, torch.nn.Sequential, compiled])
@pytest.mark.parametrize("train", TRAINS)
def test_a_module_with_a_train_of_its_own_plays_in_evaluation_mode_and_does_not_learn(train, wrap):
    agent = type("Agent", (Downhill,), {"train": TRAINS[train]})()
    module, env = wrap(agent), gym.make("dmac_gym/BufferNetwork-v0", network="tree:7", initial_std=1)
    assert cost(module) == pytest.approx(cost(downhill))
    seen = env.reset(seed=0)[0]
    assert load_policy(module, env).predict(seen)[0] == pytest.approx(downhill(seen))
    assert agent.gain == 0.4
    assert all(part.training for part in module.modules())
