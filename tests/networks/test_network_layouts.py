"""Which columns of an edge list hold the ends, which rows are edges, and what opposite edges mean."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from loading import load, named_edges

from dmac_gym import load_network

PIPES = [(1, 2), (2, 3), (2, 4), (4, 5), (6, 4), (1, 7), (7, 8), (8, 5)]
LABELLINGS = {"numbers": str, "ids": "J{}".format, "words": lambda node: ["Lund", "Dalby"][node % 2] * node}
# A header, and a row in which k counts from 1.
TABLES = {
    "text ids": ("Pipe,Inlet,Outlet", "P{k},{s},{t}"),
    "conduits": ("Name,InletNode,OutletNode,Length", "C{k},{s},{t},80"),
    "branches": ("id,fbus,tbus,r", "{k},{s},{t},0.1"),
    "a header in a comment": (";;Name Length From Node To Node", "C{k} 80 {s} {t}"),
    "unknown names, text ids": ("Rohr,von,nach,km", "P{k},{s},{t},1.5"),
    "unknown names, numeric ids": ("Rohr,von,nach,km", "{k},{s},{t},1.5"),
    "no header, text ids": ("", "P{k},{s},{t}"),
    "no header, numeric ids": ("", "10{k},{s},{t},1.5"),
    "no header, whole weights": ("", "{s} {t} {k}"),
    "counts": ("8 8", "{s} {t}"),
    "counts above weights": ("8 8", "{s} {t} 0.5"),
    "write.table": ('"V1" "V2"', '"{k}" "{s}" "{t}"'),
    "write.table without quotes": ("from to", "{k} {s} {t}"),
}


@pytest.mark.slow
@pytest.mark.parametrize("label", LABELLINGS.values(), ids=LABELLINGS)
@pytest.mark.parametrize(("header", "row"), TABLES.values(), ids=TABLES)
def test_the_ends_are_found(write, header, row, label):
    pipes = [(label(s), label(t)) for s, t in PIPES]
    rows = [row.format(k=k, s=s, t=t) for k, (s, t) in enumerate(pipes, 1)]
    assert named_edges(load(write("\n".join([header, *rows]), "pipes.txt"))[0]) == pipes


@pytest.mark.parametrize("nodes", [range(4), range(30, -1, -1)])
@pytest.mark.parametrize("weight", ["", " 1", " 7{}", " 0.{}"])
def test_a_chain_is_not_taken_for_ids_counts_or_a_matrix(write, nodes, weight):
    pipes = [(str(s), str(t)) for s, t in nx.path_graph(nodes).edges]
    text = "".join(f"{s} {t}{weight.format(s)}\n" for s, t in pipes)
    assert named_edges(load(write(text, "pipes.txt"))[0]) == pipes


def test_a_line_of_counts_gets_a_notice_and_columns_overrules_it(write):
    path = write("4 3\n0 1\n1 2\n2 3\n", "pipes.txt")
    net, notices = load(path)
    assert net == load_network("path:4") and "line 1 is skipped as the counts" in notices
    assert load_network(path, columns=(0, 1)).n_edges == 4


@pytest.mark.parametrize(
    ("content", "columns", "edges"),
    [
        ("von,nach\na,b\nb,c\n", ("von", "nach"), "ab bc"),
        ("Quelle,Senke\nLund,Dalby\nDalby,Ystad\n", ("senke", "quelle"), "DalbyLund YstadDalby"),
        ("u,v\nv,w\n", (0, 1), "uv vw"),
        ("u,v\nv,w\n", ("u", "v"), "vw"),
        ("1,2,3\n2,3,4\n3,4,5\n4,5,6\n", (1, 2), "23 34 45 56"),
        ("1,2,3\n2,3,4\n3,4,5\n4,5,6\n", (0, 1), "12 23 34 45"),
        ("0.5,a,b\n0.5,b,c\n", (1, 2), "ab bc"),
        ("P1,pvc,a,b\nP2,pvc,b,c\nP3,iron,c,d\n", (2, 3), "ab bc cd"),
    ],
)
def test_a_doubt_is_refused_and_columns_settles_it(write, content, columns, edges):
    with pytest.raises(ValueError, match=r"pipes\.csv: .*columns="):
        load(write(content))
    assert list(map("".join, named_edges(load(write(content), columns=columns)[0]))) == edges.split()


def test_a_table_that_lacks_an_end_is_refused(write):
    with pytest.raises(ValueError, match="columns="):
        load(write("Pipe,Inlet,Length\nP1,a,0.5\nP2,b,1.5\n"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("a", "b")}, "no header has both"),
        ({"columns": (0, 5)}, "past the table's 2 columns"),
        ({"columns": "ab"}, "two different names"),
        ({"columns": (1, 1)}, "two different names"),
        ({"columns": (0, 1), "matrix": "adjacency"}, "give one of them"),
        ({"matrix": "dense"}, "adjacency"),
        ({"two_way": True}, "merge"),
    ],
)
def test_bad_options_are_named(write, options, message):
    with pytest.raises(ValueError, match=message):
        load(write("source,target\n1,2\n"), **options)


@pytest.mark.parametrize("options", [{}, {"data": False}, {"delimiter": ","}, {"delimiter": "\t"}])
def test_the_tuple_labels_of_a_grid(tmp_path, options):
    grid = nx.grid_2d_graph(2, 3)
    nx.write_edgelist(grid, tmp_path / "grid.edgelist", **options)
    assert named_edges(load_network(tmp_path / "grid.edgelist")) == [(str(s), str(t)) for s, t in grid.edges]


FRAME = pd.DataFrame(PIPES, columns=["source", "target"])


@pytest.mark.parametrize(
    ("source", "columns"),
    [
        (FRAME, None),
        (FRAME.assign(weight=0.5)[["weight", "target", "source"]], None),
        (FRAME.set_axis(["u", "v"], axis=1).assign(key=0, length=2.5).set_index(["u", "v", "key"]), None),
        (pd.DataFrame(PIPES), None),
        (FRAME.set_axis(["b", "a"], axis=1)[["a", "b"]], ("b", "a")),
        (FRAME[["target", "source"]], (1, 0)),
        (np.array(PIPES), None),
        (np.array(PIPES, dtype=float), None),
    ],
)
def test_a_frame_or_an_array_may_be_an_edge_list(source, columns):
    assert named_edges(load(source, columns=columns)[0]) == [(str(s), str(t)) for s, t in PIPES]


def streets(two_way):
    """A path of 100 edges, of which the first `two_way` also have their reverse."""
    graph = nx.path_graph(101, nx.DiGraph)
    graph.add_edges_from((node + 1, node) for node in range(two_way))
    return graph


@pytest.mark.parametrize(
    ("pairs", "edges", "option"), [(99, 100, "keep"), (40, 100, "keep"), (3, 103, "merge")]
)
def test_most_edges_in_both_directions_are_merged_and_a_few_are_twin_pipes(pairs, edges, option):
    net, notices = load(streets(pairs))
    assert net.n_edges == edges and f"two_way={option!r}" in notices
    for two_way, count in (("merge", 100), ("keep", 100 + pairs)):
        net, notices = load(streets(pairs), two_way=two_way)
        assert net.n_edges == count and not notices


def test_neither_most_nor_a_few_is_refused():
    with pytest.raises(ValueError, match="two_way='merge'"):
        load(streets(25))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("id,fbus,tbus,r\n1,1,2,0.5\n2,2,3,0.25\nTotal,3,5,0.75\n", "line 4 is skipped as a row of totals"),
        ("from;to;km\n1;2;0,5\n2;3;2\nSUM:;;2,5\n\n", "line 4 is skipped as a row of totals"),
        ("pipe,from,to,flow\n,[-],[-],[m3/s]\nP1,1,2,4\nP2,2,3,5\n", "line 2 is skipped as a row of units"),
        ("from,to,length\n,,m\n1,2,4\n2,3,5\n", "line 2 is skipped as a row of units"),
        ("```csv\n1,2\n2,3\n```\n", ""),
    ],
)
def test_totals_units_and_fences_are_no_edges(write, content, notice):
    net, notices = load(write(content))
    assert (net.labels, net.edges.tolist()) == (("1", "2", "3"), [[0, 1], [1, 2]]) and notice in notices


def test_nodes_may_be_called_total_and_na(write):
    assert named_edges(load(write("from,to\nNA,Total\nTotal,1\n"))[0]) == [("NA", "Total"), ("Total", "1")]


def test_a_matrix_with_sums_or_without_a_row_is_no_edge_list(write):
    frame = nx.to_pandas_adjacency(nx.relabel_nodes(nx.wheel_graph(5), "J{}".format), weight=None) * 2.5
    whole = load(write(frame.to_csv()))[0]
    with pytest.raises(ValueError, match="damaged matrix"):
        load(write(frame[:-1].to_csv()))
    frame.loc["Total"] = frame.sum()
    assert load(write(frame.to_csv()))[0] == whole
    with pytest.raises(ValueError, match="'Total' looks like sums"):
        load(write(frame.assign(Total=frame.sum(axis=1)).to_csv()))


@pytest.mark.parametrize(("label", "mark"), [(str, "NaN"), (str, "NA"), (str, "-"), ("J{}".format, "#N/A")])
def test_the_mark_of_a_missing_value_is_no_node(write, label, mark):
    rows = [f"{label(s)},{label(t)}" for s, t in PIPES]
    with pytest.raises(ValueError, match=f"line 10: '{mark}' marks a missing end"):
        load(write("\n".join(["from,to", *rows, f"{label(1)},{mark}"])))


def test_columns_does_not_take_an_edge_for_the_header(write):
    with pytest.raises(ValueError, match="no header has both"):
        load(write("source,target\nA,B\nB,C\n"), columns=("a", "b"))


def test_the_b_that_a_refusal_offers_admits_every_node():
    with pytest.raises(ValueError, match="a b below") as refusal:
        load_network("path:3", candidates=[0.99], b=0.1)
    assert load_network("path:3", candidates=[0.99], b=0.9999 * float(str(refusal.value).split()[-1]))
