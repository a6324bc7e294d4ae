"""Adjacency, incidence and Laplacian matrices, made by networkx and held by NumPy, SciPy and pandas."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from loading import load, named_edges
from scipy import io, sparse

from dmac_gym import load_network

GRAPHS = {"path": nx.path_graph(4), "tree": nx.balanced_tree(2, 2), "wheel": nx.wheel_graph(6)}
MATRICES = {
    "adjacency": nx.to_numpy_array,
    "weights": lambda graph: 2.5 * nx.to_numpy_array(graph),
    "one triangle": lambda graph: np.triu(nx.to_numpy_array(graph)),
    "laplacian": lambda graph: nx.laplacian_matrix(graph).toarray(),
    "incidence": lambda graph: nx.incidence_matrix(graph, oriented=True).toarray(),
    "a row for each edge": lambda graph: nx.incidence_matrix(graph, oriented=True).toarray().T,
    "incidence without signs": lambda graph: nx.incidence_matrix(graph).toarray(),
}
WRITERS = {
    "m.npy": np.save,
    "m.txt": np.savetxt,
    "m.csv.gz": lambda path, matrix: np.savetxt(path, matrix, fmt="%g", delimiter=","),
    "dense.mtx": io.mmwrite,
    "sparse.mtx": lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix)),
    "indexed.csv": lambda path, matrix: pd.DataFrame(matrix).to_csv(path),
}


def pairs(edges):
    return sorted(sorted(map(str, edge)) for edge in edges)


@pytest.mark.slow
@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize("make", MATRICES.values(), ids=MATRICES)
def test_every_kind_in_every_form_gives_its_graph(tmp_path, make, graph):
    matrix = make(graph)
    for name, save in WRITERS.items():
        save(tmp_path / name, matrix)
    held = [matrix, sparse.csr_array(matrix), sparse.csc_matrix(matrix), pd.DataFrame(matrix)]
    for source in [*held, *tmp_path.iterdir()]:
        net = load(source)[0]
        assert (net.n_nodes, pairs(named_edges(net))) == (len(graph), pairs(graph.edges)), source


@pytest.mark.parametrize("nodes", [["Lund", "Dalby east", "NA", "Eslöv"], [40, 10, 30, 20]])
@pytest.mark.parametrize("kind", ["adjacency", "laplacian", "incidence"])
def test_labels_are_kept(tmp_path, kind, nodes):
    graph = nx.path_graph(nodes)
    frame = pd.DataFrame(MATRICES[kind](graph), nodes, ["P1", "P2", "P3"] if kind == "incidence" else nodes)
    frame.to_csv(tmp_path / "m.csv")
    frame.to_csv(tmp_path / "m.txt", sep=";", decimal=",", index_label=False)
    for source in (frame, *tmp_path.iterdir()):
        assert load_network(source) == load_network(graph)


def test_columns_may_stand_in_another_order_than_the_rows():
    graph = nx.path_graph("abcd")
    assert load_network(nx.to_pandas_adjacency(graph)[list("cadb")]) == load_network(graph)


def test_the_input_matrix_gives_back_its_edges_and_their_directions():
    net = load_network(nx.MultiDiGraph([(0, 1), (0, 1), (1, 0), (2, 1)]), two_way="keep")
    again, notices = load(net.input_matrix)
    assert again.edges.tolist() == net.edges.tolist() and "weights are not used" in notices


def test_a_matrix_of_two_kinds_is_refused_and_matrix_settles_it():
    ring = nx.incidence_matrix(nx.cycle_graph(5)).toarray()
    with pytest.raises(ValueError, match="matrix='adjacency' or matrix='incidence'"):
        load(ring)
    assert pairs(load(ring, matrix="incidence")[0].edges) == pairs(nx.cycle_graph(5).edges)


LAPLACIAN = "1,-1,0,0\n-1,2,-1,0\n0,-1,2,-1\n0,0,-1,1\n"


def test_a_typeset_minus_sign_and_full_width_digits_are_read(write):
    assert load_network(write(",a,b,c\na,０,1,0\nb,１,0,1\nc,0,1,0\n")) == load_network(nx.path_graph("abc"))
    assert load_network(write(LAPLACIAN.replace("-", "−"))) == load_network("path:4")


@pytest.mark.parametrize(("old", "new"), [("-1", "(1)"), ("2", "NaN"), ("2", "#DIV/0!"), (",2", ",")])
def test_a_damaged_matrix_is_not_read_as_an_edge_list(write, old, new):
    with pytest.raises(ValueError, match="line 2: '#DIV/0!'" if "#" in new else "matrix="):
        load(write(LAPLACIAN.replace(old, new)))
    with pytest.raises(ValueError, match=r"line \d: .* is no entry of a matrix"):
        load(write(LAPLACIAN.replace(old, new)), matrix="laplacian")


def test_matrix_market_as_collections_of_graphs_write_it(write):
    text = "%MatrixMarket matrix coordinate pattern symmetric\n% 管网\n4 4 3\n2 1\n3 2\n4 3"
    assert load_network(write(text.encode("gbk"), "graph.txt")) == load_network("path:4")


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.ones((3, 4)), {"matrix": "adjacency"}, "does not fit this 3 × 4 matrix"),
        (np.ones((3, 3)), {"matrix": "incidence"}, "two entries"),
        (np.array([[0, np.nan], [1, 0]]), {}, r"entry \(0, 1\) is nan"),
        (np.zeros((2, 2, 2)), {}, "give a matrix of real numbers"),
        (np.zeros((3, 3)), {}, "no edges"),
        (pd.DataFrame(), {}, "empty"),
        ((BANNER + "3 3 2\n1 2 1\n", "m.mtx"), {}, "not a valid Matrix Market file"),
        ((BANNER + "3 3 9000000000\n1 2 1\n", "m.mtx"), {}, "announces"),
        ((BANNER + "90000000 90000000 1\n1 2 1\n", "m.mtx"), {}, "above the limit"),
        ((",a,b,c\n", "m.csv"), {}, "damaged matrix"),
        (("0 1", "m.npy"), {}, "not a plain NumPy array"),
    ],
)
def test_bad_matrices_name_the_cause(write, source, options, message):
    with pytest.raises(ValueError, match=message):
        load(write(*source) if isinstance(source, tuple) else source, **options)


def test_an_error_value_is_not_taken_for_a_label():
    with pytest.raises(ValueError, match="line 3: '#DIV/0!' is no entry of a matrix"):
        load(Path(__file__).parents[1] / "inputs" / "small_incidence_error.csv")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("-1\n1", "#DIV/0!"),
        ("-1,0\n1,-1\n0,1", "#N/A"),
        ("0,1,0\n1,0,1\n0,1,0", "#BEZUG!"),
        ("0,2.5,0\n2.5,0,4\n0,4,0", "#SPILL!"),
        ("2,-1,-1\n-1,2,-1\n-1,-1,2", "Err:502"),
        ("-2,2,0\n0,-3,3", "#NAME?"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0", "#REF!"),
        ("-1,1,0\n0,-1,1\n1,0,-1\n-1,0,1\n1,-1,0", "####"),
    ],
)
def test_an_error_in_any_field_of_a_matrix_is_named(write, text, error):
    assert load(write(text))[0].n_nodes > 1
    for field in re.finditer(r"[^,\n]+", text):
        with pytest.raises(ValueError, match=re.escape(error)):
            load(write(text[: field.start()] + error + text[field.end() :]))


@pytest.mark.parametrize("header", ["", "from,to,length\n"])
def test_an_error_among_the_weights_of_an_edge_list_does_no_harm(write, header):
    assert load(write(header + "1,2,0.5\n2,3,#N/A\n2,4,0.7\n"))[0].edges.tolist() == [[0, 1], [1, 2], [1, 3]]
