"""Train a graph network of PyTorch Geometric layers through the plant. Then score, attack and shield it.

pip install torch-geometric
python examples/graph_network.py [updates]
"""

import sys

import torch
from torch_geometric.nn import SAGEConv

import dmac_gym
from dmac_gym.learning import Simulator

updates = int(sys.argv[1]) if len(sys.argv) > 1 else 60


class Downhill(torch.nn.Module):
    """Each node weighs its level into a potential, by what it and its neighbours see. Flow goes downhill."""

    def __init__(self):
        super().__init__()
        self.first, self.second = SAGEConv(-1, 16), SAGEConv(16, 1)

    def forward(self, nodes, edges, edge_index, state):
        both_ways = torch.cat([edge_index, edge_index.flip(0)], dim=1)
        weights = self.second(self.first(nodes.abs(), both_ways).tanh(), both_ways)[:, 0]
        source, target = (weights * nodes[:, 0])[edge_index]
        return source - target + 0.1 * edges[:, 1], None


torch.manual_seed(0)
network, sim = Downhill(), Simulator("Mixed-v1", ["tree:7", "grid:3x4"], copies=8)
network(*sim.reset(seed=0), sim.edge_index, None)  # the first call sizes the layers
optimiser = torch.optim.Adam(network.parameters(), 0.02)
for _ in range(updates):
    rows, state, returns = sim.reset(), None, 0
    for _ in range(sim.horizon):
        actions, state = network(*rows, sim.edge_index, state)
        rows, rewards = sim.step(actions)
        returns = returns + rewards
    optimiser.zero_grad()
    (1 - returns).log().mean().backward()
    optimiser.step()

policy = dmac_gym.graph_policy(network)
print(dmac_gym.benchmark(policy, tasks="Mixed-v1"))
for each in (policy, dmac_gym.shielded(policy, pooled=True)):
    print(dmac_gym.analysis.attack("tree:7", each, candidates="slow", iterations=10).gain)
