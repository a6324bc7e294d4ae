"""Network, the generators, and load_network on sources that are not files."""

import copy
import json
import pickle
import subprocess
import sys
import tracemalloc
from collections import Counter

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from dense import CONTROL

from dmac_gym import Network, load_network
from dmac_gym._support.checks import Notice
from dmac_gym.analysis import bounds
from dmac_gym.networks.load import load_with_default
from dmac_gym.networks.network import check_leaks, fingerprint, to_record

pytestmark = pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")

EDGES = [[0, 1], [2, 1], [0, 1]]
RAGGED = [[0.3, 0.7], [0.5], [0.2, 0.4, 0.6]]


@pytest.fixture
def net():
    return Network(EDGES, RAGGED, labels=["x", "y", "z"], positions=[[0, 0], [1, 0], [1, 1]])


def test_ragged_rows_repeat_their_last_value(net):
    assert net.candidates.tolist() == [[0.3, 0.7, 0.7], [0.5, 0.5, 0.5], [0.2, 0.4, 0.6]]
    assert net.n_candidates.tolist() == [2, 1, 3]
    assert (net.lowest.tolist(), net.highest.tolist()) == ([0.3, 0.5, 0.2], [0.7, 0.5, 0.6])


def test_input_matrix_and_degree_count_parallel_edges(net):
    assert net.input_matrix.toarray().tolist() == [[-0.1, 0, -0.1], [0.1, 0.1, 0.1], [0, -0.1, 0]]
    assert (net.n_nodes, net.n_edges, net.degree.tolist()) == (3, 3, [2, 3, 1])


@pytest.mark.parametrize(
    "clone", [lambda net: net, copy.copy, copy.deepcopy, lambda net: pickle.loads(pickle.dumps(net))]
)
def test_a_network_and_its_copies_are_equal_and_immutable(net, clone):
    other = clone(net)
    assert other == net and hash(other) == hash(net)
    for name in ("edges", "candidates", "n_candidates", "degree", "positions", "lowest", "highest"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(other, name)[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        other.b = 0.05
    with pytest.raises(AttributeError, match="immutable"):
        del other.edges


def test_a_record_is_the_saved_json_and_loads_back(net, tmp_path):
    net.save(tmp_path / "plant.json")
    assert to_record(net) == json.loads((tmp_path / "plant.json").read_text())
    assert load_network(to_record(net)) == net


def test_a_network_shares_no_memory_with_its_caller():
    edges, candidates = np.array([[0, 1]]), np.array([[0.3], [0.7]])
    net = Network(edges, candidates)
    edges[0], candidates[0] = 1, 0.5
    net.input_matrix.data[:] = 0
    assert net == Network([[0, 1]], [[0.3], [0.7]])
    assert net.input_matrix.toarray().tolist() == [[-0.1], [0.1]]


def test_labels_and_positions_count_for_equality_but_not_for_the_dynamics(net):
    plain = Network(EDGES, RAGGED)
    assert plain != net and fingerprint(plain) == fingerprint(net)
    assert plain == Network(EDGES, RAGGED, labels=range(3))
    assert plain != Network(EDGES, RAGGED, positions=net.positions)
    assert fingerprint(plain) != fingerprint(Network(EDGES, RAGGED, b=0.05))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": []}, "no edges"),
        ({"edges": [0, 1]}, r"shape \(2,\)"),
        ({"edges": [["a", "b"]]}, "edges must be an array of real numbers"),
        ({"edges": [[0, 1], [1, 3]]}, "edge 1 names node 3.*0 to 2"),
        ({"edges": [[-1, 1]]}, "names node -1"),
        ({"edges": [[0.5, 1]]}, "names node 0.5"),
        ({"edges": [[0, 1], [2, 2]]}, "edge 1 is a self-loop at node 2"),
        ({"candidates": []}, "candidates is empty"),
        ({"candidates": [0.3, 0.5, 0.7]}, "one row of values per node"),
        ({"candidates": np.full((3, 2, 2), 0.5)}, r"shape \(3, 2, 2\)"),
        ({"candidates": [[0.3], [], [0.3]]}, "node 1 has no candidates"),
        ({"candidates": [[0.3], {"a": 1, "b": 2}, [0.3]]}, "real numbers"),
        ({"candidates": [[0.3], [np.nan], [0.3]]}, "candidate nan of node 1"),
        ({"candidates": [[0.3], [0.95], [0.3]]}, r"0.95 of node 1.*\(0.0641101, 0.93589\).*b below 0.0889"),
        ({"b": 0.21}, r"degree 3.*0.204124"),
        ({"b": 0}, "b must be a finite number above 0"),
        ({"labels": ["a", "b"]}, "2 labels for 3 nodes"),
        ({"labels": [1, "1", 2]}, "'1' names more than one node"),
        ({"labels": "abc"}, "labels must be a list"),
        ({"positions": [[0, 0]]}, r"give \(3, 2\)"),
        ({"positions": [[0, 0], [0, np.inf], [1, 1]]}, r"inf at index \[1, 1\]"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Network(**{"edges": EDGES, "candidates": RAGGED} | change)


def test_the_leaks_must_lie_within_the_candidates(net):
    assert check_leaks(net, np.float32([0.7, 0.5, 0.4])).tolist() == [0.7, 0.5, 0.4]
    assert check_leaks(net, [0.4, 0.5, 0.4]).tolist() == [0.4, 0.5, 0.4]
    for a in (0.29, 0.71, np.nan):
        with pytest.raises(ValueError, match=rf"{a} is outside .* node 0 \('x'\); .* from 0.3 to 0.7"):
            check_leaks(net, [a, 0.5, 0.4])
    with pytest.raises(ValueError, match="one value per node"):
        check_leaks(net, [0.3])


@pytest.mark.parametrize(
    ("spec", "graph"),
    [
        ("tree:31", nx.balanced_tree(2, 4)),
        ("tree:12", nx.full_rary_tree(2, 12)),
        ("path:20", nx.path_graph(20)),
        ("ring:20", nx.cycle_graph(20)),
        ("star:6", nx.star_graph(5)),
        ("grid:3x4", nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))),
        ("grid:1x5", nx.path_graph(5)),
    ],
)
def test_generators_equal_those_of_networkx(spec, graph):
    net = load_network(spec, seed=3)
    assert sorted(map(sorted, net.edges.tolist())) == sorted(map(sorted, graph.edges))
    assert np.array_equal(net.candidates, load_network(graph, seed=3).candidates)


def test_random_trees_have_the_degrees_of_uniform_labelled_trees():
    net = load_network("random-tree:5000", b=0.05)
    assert nx.is_tree(nx.MultiGraph(net.edges.tolist()))
    ours, theirs = (
        Counter(net.degree.tolist()),
        Counter(d for _, d in nx.random_labeled_tree(5000, seed=0).degree),
    )
    assert max(abs(ours[degree] - theirs[degree]) for degree in range(1, 8)) < 150


def test_one_seed_gives_one_network():
    assert load_network("random-tree:30", seed=1) == load_network("random-tree:30", seed=1)
    assert load_network("path:30", seed=1) != load_network("path:30", seed=2)


def test_drawn_candidates_fill_the_admissible_interval():
    a = load_network("ring:2000", models=5).candidates
    assert a.shape == (2000, 5) and (a**2 + 2 * 0.1**2 * 2 < a).all()
    assert np.quantile(a, [0, 0.5, 1]) == pytest.approx([0.0417, 0.5, 0.9583], abs=0.01)


def test_a_hub_lowers_b_with_a_notice():
    with pytest.warns(Notice, match="b = 0.003182.*degree 10000") as caught:
        assert load_network("star:10001").b == pytest.approx(0.9 / np.sqrt(80_000))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("tre:31", {}, "unknown spec 'tre:31'.*tree:31.*grid:10x10.*graphml"),
        ("tree:many", {}, "write it like tree:31"),
        ("grid:10", {}, "write it like grid:10x10"),
        ("ring:2", {}, "at least 3"),
        ("star:100", {"b": 0.1}, "too large for a node of degree 99"),
        ("path:3", {"models": 0}, "models must be"),
        ("path:3", {"seed": -1}, "seed must be"),
        ("path:3", {"candidates": [[0.5]] * 4}, "4 rows for 3 nodes"),
        ("path:3", {"candidates": 0.5}, "one row of values per node"),
        ("path:3", {"candidates": {0: [0.5]}}, r"missing for 2 node\(s\): '1', '2'"),
        ("path:3", {"candidates": {7: [0.5]}}, "'7' is not a node.*'0', '1', '2'"),
        ("path:3", {"candidates": {1: [0.5], "1": [0.4]}}, "node '1' is repeated"),
        ("path:3", {"candidates": {1: None}}, "node '1' has no candidates"),
        (31, {}, "cannot make a network from.*int"),
        (nx.Graph(), {}, "no edges"),
        (nx.Graph([(0, 0)]), {}, "no edges"),
        (nx.Graph([(1, "1")]), {}, "'1' names more than one node"),
    ],
)
def test_bad_sources_and_options_are_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        load_network(source, **options)


@pytest.mark.parametrize(
    ("spec", "models"), [("tree:99999999999", 2), ("grid:99999x99999", 2), ("path:9", 10**9)]
)
def test_a_huge_network_is_refused_before_anything_is_allocated(spec, models):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="above the limit"):
            load_network(spec, models=models)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("candidates", [[0.95, 0.999], np.array([0.95, 0.999]), [[0.95, 0.999]] * 7])
def test_a_slow_leak_lowers_b_unless_b_is_given(candidates):
    with pytest.warns(Notice, match="in place of 0.1.*degree 3.*0.999"):
        net = load_network("tree:7", candidates=candidates)
    assert net.candidates.tolist() == [[0.95, 0.999]] * 7
    assert net.b == pytest.approx(0.9 * np.sqrt((0.999 - 0.999**2) / 6))
    with pytest.raises(ValueError, match=r"not admissible.*share kept"):
        load_network("tree:7", candidates=candidates, b=0.1)


def test_the_dense_matrices_are_those_of_the_step(net):
    env = gym.make(CONTROL, network=net).unwrapped
    flows, a = np.linspace(-1, 1, net.n_edges), net.highest
    env.reset(seed=0, options={"a": a, "x0": [1.0, -2.0, 3.0]})
    energy = env.step(flows)[-1]["energy"]
    A, B = net.matrices(a)
    assert np.sum((env.x - A @ [1, -2, 3] - B @ flows) ** 2) == pytest.approx(energy)
    with pytest.raises(ValueError, match="one value per node"):
        net.matrices([0.5])
    with pytest.raises(ValueError, match="GB; use the sparse input_matrix"):
        (large := load_network("path:20000")).matrices(large.lowest)


def test_a_network_keeps_all_that_is_not_replaced(net):
    with pytest.warns(UserWarning, match="its own candidates"):
        assert load_network(net, models=5, seed=9) is net
    slower = load_network(net, b=0.05)
    assert slower == Network(EDGES, RAGGED, b=0.05, labels=net.labels, positions=net.positions)
    changed = load_network(slower, candidates={"z": 0.6, "x": (0.3, 0.4), "y": np.array([0.5])})
    assert changed == Network(
        EDGES, [[0.3, 0.4], [0.5], [0.6]], b=0.05, labels=net.labels, positions=net.positions
    )


@pytest.mark.slow
def test_a_graph_keeps_its_order_directions_parallel_edges_and_isolated_nodes():
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(["z", (0, 1), 5, "alone"])
    graph.add_edges_from([("z", 5), ("z", 5), (5, "z"), (5, (0, 1))])
    net = load_network(graph, two_way="keep")
    assert net.labels == ("z", "(0, 1)", "5", "alone")
    assert net.edges.tolist() == [[0, 2], [0, 2], [2, 0], [2, 1]]


def test_mirrored_edges_loops_and_weights_each_get_a_notice():
    graph = nx.path_graph(3).to_directed()
    graph.add_edge(2, 2, weight=3)
    with pytest.warns(Notice) as caught:
        assert load_network(graph) == load_network("path:3")
    for notice, words in zip(
        caught, ["weights", "self-loop(s), the first at '2'", "both directions"], strict=True
    ):
        assert words in str(notice.message)


@pytest.mark.parametrize(
    "place", [{"pos": (1, 2)}, {"pos": np.array([1, 2, 3])}, {"pos": "1,2!"}, {"x": 1, "y": "2"}]
)
def test_positions_come_from_pos_or_x_and_y(place):
    graph = nx.path_graph(2)
    graph.nodes[0].update(place)
    with pytest.warns(Notice, match="node '1' has no valid one"):
        assert load_network(graph).positions is None
    graph.nodes[1]["pos"] = (5, 6)
    assert load_network(graph).positions.tolist() == [[1, 2], [5, 6]]


@pytest.mark.slow
def test_specs_need_neither_networkx_nor_scipy():
    code = "import sys, dmac_gym as d; d.load_network('path:2'); print({'networkx','scipy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_slow_tree_has_its_published_b_and_lower_bound():
    network = load_network("tree:7", candidates="slow")
    drain, store = [0.3, 0.7], [0.7, 0.98]
    assert network.candidates.tolist() == [drain, store, store, drain, store, store, drain]
    assert network.b == pytest.approx(0.9 * (0.98 * 0.02 / 6) ** 0.5)
    assert bounds(network).lower_bound == pytest.approx(22.85, abs=0.005)


def test_slow_candidates_follow_the_labels_and_not_the_order_of_the_source():
    network = load_network(nx.path_graph(["d", "b", "a", "c"]), candidates="slow")
    assert dict(zip(network.labels, network.highest, strict=True)) == {
        "a": 0.7,
        "b": 0.98,
        "c": 0.98,
        "d": 0.7,
    }


def test_default_candidates_go_only_to_a_source_with_none_of_its_own(tmp_path):
    drawn = load_network("random-tree:9")
    drawn.save(tmp_path / "saved.json")
    assert load_with_default("random-tree:9", "slow") == load_network("random-tree:9", candidates="slow")
    assert load_with_default("random-tree:9", "slow", b=0.01).b == 0.01
    assert load_with_default("random-tree:9", None) == drawn
    assert load_with_default("random-tree:9", "slow", models=2) == drawn
    assert load_with_default(drawn, "slow") is drawn
    assert load_with_default(tmp_path / "saved.json", "slow") == drawn
    assert load_with_default(drawn, "slow", candidates=[0.5]).candidates.tolist() == [[0.5]] * 9
