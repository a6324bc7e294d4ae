"""PyTorch Geometric's graphs, and `(2, E)` arrays of edges."""

import gymnasium as gym
import numpy as np
import pytest
from loading import load

from dmac_gym import compare, load_network


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def geometric():
    return pytest.importorskip("torch_geometric")


@pytest.mark.parametrize("spec", ["path:2", "path:3", "ring:3", "star:4", "tree:7", "random-tree:30"])
def test_an_edge_index_gives_back_its_network(spec, tmp_path):
    edge_index = gym.make("dmac_gym/Mixed-v1", network=spec).unwrapped.edge_index
    np.save(tmp_path / "edges.npy", edge_index)
    for source in (edge_index, tmp_path / "edges.npy"):
        assert load(source)[0].edges.tolist() == edge_index.T.tolist()


@pytest.mark.parametrize("spec", ["path:2", "star:3", "tree:7"])
def test_a_tensor_of_two_rows_is_an_edge_index(torch, spec):
    network = load_network(spec)
    assert load(torch.tensor(network.edges.T)) == (network, "")


def test_other_tensors_are_read_as_arrays_are(torch):
    adjacency = torch.tensor([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]], requires_grad=True)
    assert load_network(adjacency) == load_network("path:3")
    with pytest.raises(ValueError, match="dense"):
        load_network(adjacency.to_sparse())


@pytest.mark.parametrize(
    ("rows", "edges", "notice"),
    [
        ([[0, 1], [0, 2]], [[0, 1], [0, 2]], ""),
        ([[0, 1], [2, 3]], [[0, 1], [2, 3]], "if it is an edge_index, transpose it"),
        ([[1, 1, 0], [0, 1, 1]], [[0, 1], [1, 2]], ""),
        ([[-1, 1, 0], [0, -1, 1]], [[0, 1], [1, 2]], ""),
        ([[1, 1, 1], [1, 1, 1]], [[0, 1]] * 3, ""),
    ],
)
def test_two_edges_and_incidence_matrices_of_two_rows_are_no_edge_index(rows, edges, notice):
    network, notices = load(np.array(rows))
    assert network.edges.tolist() == edges and notice in notices and bool(notice) == bool(notices)


@pytest.mark.slow
def test_an_undirected_graph_has_one_edge_for_both_directions(torch, geometric):
    ends = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    data = geometric.data.Data(edge_index=ends)
    assert load(data) == (load_network("path:3"), "")
    assert load(geometric.data.Data(edge_index=geometric.EdgeIndex(ends)))[0] == load_network("path:3")
    assert load(ends)[0] == load_network("path:3")
    assert load_network(data, two_way="keep").edges.tolist() == ends.T.tolist()
    assert gym.make("dmac_gym/Mixed-v1", network=data).unwrapped.edge_index.tolist() == [[0, 1], [1, 2]]
    costs = [compare(source, "zero", "sine", horizon=3).rows[0].mean_cost for source in (data, "path:3")]
    assert costs[0] == costs[1]


@pytest.mark.slow
def test_a_graph_keeps_its_isolated_nodes_and_positions(torch, geometric):
    ends, pos = torch.tensor([[0, 0], [1, 2]]), torch.arange(12.0).reshape(4, 3)
    network, notices = load(geometric.data.Data(edge_index=ends, num_nodes=5, edge_weight=torch.ones(2)))
    assert (network.n_nodes, network.edges.tolist()) == (5, [[0, 1], [0, 2]]) and "edge_weight" in notices
    assert (
        load_network(geometric.data.Data(edge_index=ends, pos=pos)).positions.tolist() == pos[:, :2].tolist()
    )
    for fields, message in [({"edge_index": ends, "num_nodes": 2}, "num_nodes is 2"), ({}, "edge_index")]:
        with pytest.raises(ValueError, match=message):
            load_network(geometric.data.Data(**fields))
