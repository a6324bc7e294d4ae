"""GraphML, GML and both kinds of JSON, and the properties that hold for every format."""

import csv
import gzip
import io
import json
import os
from xml.sax.saxutils import quoteattr

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmac_gym import Network, load_network
from dmac_gym._support.checks import Notice
from dmac_gym.networks import limits

pytestmark = pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def table(rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()


def graphml(nodes, edges):
    items = [f"<node id={quoteattr(node)}/>" for node in nodes]
    items += [f"<edge source={quoteattr(s)} target={quoteattr(t)}/>" for s, t in edges]
    return '<graphml>\n<graph edgedefault="undirected">\n' + "\n".join(items) + "\n</graph>\n</graphml>"


def gml(nodes, edges):
    escaped = [node.replace("&", "&amp;").replace('"', "&quot;") for node in nodes]
    items = [f'node [ id {k} label "{label}" ]' for k, label in enumerate(escaped)]
    items += [f"edge [ source {nodes.index(s)} target {nodes.index(t)} ]" for s, t in edges]
    return "graph [\n" + "\n".join(items) + "\n]"


def node_link(nodes, edges, key="edges"):
    return json.dumps(
        {"nodes": [{"id": n} for n in nodes], key: [{"source": s, "target": t} for s, t in edges]}
    )


def epanet(nodes, edges):
    links = [(f"P{k}", *edge) for k, edge in enumerate(edges)]
    return "[JUNCTIONS]\n" + table([[node] for node in nodes]) + "[PIPES]\n" + table(links, " ")


# These keep the order of the edges, which the writers of networkx do not.
EDGE_LISTS = {
    "a.csv": lambda nodes, edges: table([("source", "target"), *edges]),
    "a.tsv": lambda nodes, edges: table([("From", "To"), *edges], "\t"),
    "a.edges": lambda nodes, edges: table(edges, " "),
}
WRITERS = EDGE_LISTS | {
    "a.graphml": graphml,
    "a.gml": gml,
    "edges.json": node_link,
    "links.json": lambda nodes, edges: node_link(nodes, edges, "links"),
    "a.inp": epanet,
}
NODES, EDGES = ["z", "Höör east", "007"], [("007", "z"), ("Höör east", "z"), ("007", "z")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("networks")


def load(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_network(path, **options)


@st.composite
def graphs(draw):
    """Connected, with cycles and parallel edges, and nodes and edges in any order."""
    label = st.text("aNA07 #$=&<,.'ö水", min_size=1, max_size=5).filter(lambda text: text == text.strip())
    nodes = draw(st.lists(label | st.integers(-9, 99).map(str), min_size=2, max_size=8, unique=True))
    pairs = [(node, draw(st.sampled_from(nodes[:k]))) for k, node in enumerate(nodes) if k]
    pairs += draw(st.lists(st.permutations(nodes).map(lambda order: tuple(order[:2])), max_size=5))
    return draw(st.permutations(nodes)), draw(st.permutations(pairs))


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
@seeded
@given(graphs())
def test_a_graph_survives_every_format_with_the_same_seeded_candidates(folder, name, graph):
    nodes, edges = graph
    net = load(folder / name, WRITERS[name](nodes, edges), seed=4, two_way="keep")
    assert [(net.labels[s], net.labels[t]) for s, t in net.edges] == edges
    if name not in EDGE_LISTS:
        assert list(net.labels) == nodes
    direct = load_network(nx.MultiDiGraph(edges), seed=4, two_way="keep")
    assert dict(zip(net.labels, net.candidates.tolist(), strict=True)) == dict(
        zip(direct.labels, direct.candidates.tolist(), strict=True)
    )


@pytest.mark.slow
@seeded
@given(graphs(), st.data())
def test_a_saved_network_comes_back_exactly(folder, graph, data):
    shape = load_network(nx.MultiDiGraph(graph[1]))

    def per_node(values, **options):
        return st.lists(values, min_size=shape.n_nodes, max_size=shape.n_nodes, **options)

    coordinate = st.floats(allow_nan=False, allow_infinity=False)
    net = Network(
        shape.edges,
        data.draw(per_node(st.lists(st.floats(0.3, 0.7), min_size=1, max_size=4))),
        b=data.draw(st.floats(1e-9, 0.05)),
        labels=data.draw(st.none() | per_node(st.text(), unique=True)),
        positions=data.draw(st.none() | per_node(st.tuples(coordinate, coordinate))),
    )
    net.save(folder / "saved.json")
    assert load_network(folder / "saved.json") == net


SCRAPS = [
    b'"',
    b"[",
    b"]",
    b"{",
    b"}",
    b"<",
    b">",
    b",",
    b";",
    b" ",
    b"\n",
    b"\0",
    b"\xff",
    b"null",
    b"9" * 400,
]
splices = st.tuples(st.integers(0, 999), st.integers(0, 12), st.sampled_from(SCRAPS) | st.binary(max_size=3))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WRITERS, "saved.json", "nodes.csv"])
@seeded
@given(st.lists(splices, min_size=1, max_size=3))
def test_a_damaged_file_gives_our_own_error(folder, name, damage):
    path, net = folder / name, load_network(nx.MultiDiGraph(EDGES))
    if name == "saved.json":
        net.save(path)
    else:
        text = WRITERS[name](NODES, EDGES) if name in WRITERS else table((node, 0.3, 0.7) for node in NODES)
        path.write_bytes(text.encode())
    content = bytearray(path.read_bytes())
    for place, length, scrap in damage:
        start = place % (len(content) + 1)
        content[start : start + length] = scrap
    path.write_bytes(content)
    try:
        loaded = load_network(net, candidates=path) if name == "nodes.csv" else load_network(path)
    except ValueError as error:
        assert type(error) is ValueError and str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert loaded.n_edges > 0


NETWORKX_WRITERS = {
    "g.graphml": nx.write_graphml,
    "g.gml": nx.write_gml,
    "g.json": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph, edges="links"))),
}


@pytest.mark.parametrize("name", NETWORKX_WRITERS)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_files_written_by_networkx_equal_their_graph(folder, name, kind):
    graph = kind()
    graph.add_nodes_from(
        (node, {"x": k / 2, "y": -1.0 * k}) for k, node in enumerate([*NODES, "edge [ alone"])
    )
    graph.add_edges_from(EDGES, weight=2.0)
    NETWORKX_WRITERS[name](graph, folder / name)
    with pytest.warns(Notice, match="weights"):
        net = load_network(folder / name)
    assert net == load_network(graph) and net.positions is not None


def test_node_link_ids_may_be_tuples_or_absent(folder):
    grid = nx.grid_2d_graph(2, 3)
    assert load(folder / "a.json", json.dumps(nx.node_link_data(grid, edges="edges"))) == load_network(grid)
    by_index = '{"nodes": [{}, {}], "links": [{"source": 0, "target": 1}]}'
    assert load(folder / "a.json", by_index) == load_network("path:2")


def test_gml_with_graphics_and_shared_labels(folder):
    nodes = "".join(f'node [ id {k} label "Lund" graphics [ x {k} y 2.5 ] ]\n' for k in (5, 3))
    with pytest.warns(Notice, match="named by their ids"):
        net = load(folder / "a.gml", f'Creator "x"\ngraph [\n{nodes}edge\n[ source 3 target 5 ]\n]')
    assert (net.labels, net.edges.tolist(), net.positions.tolist()) == (
        ("5", "3"),
        [[1, 0]],
        [[5, 2.5], [3, 2.5]],
    )


@pytest.mark.parametrize("encoding", ["utf-16", "iso-8859-2", "shift_jis"])
def test_graphml_in_its_declared_encoding(folder, encoding):
    nodes = ["水" if encoding == "shift_jis" else "Łódź", "b"]
    text = f'<?xml version="1.0" encoding="{encoding}"?>\n' + graphml(nodes, [nodes])
    assert list(load(folder / "a.graphml", text.encode(encoding)).labels) == nodes


@pytest.mark.parametrize("name", WRITERS)
def test_every_text_format_may_be_packed(folder, name):
    text = WRITERS[name](NODES, EDGES)
    assert load(folder / f"{name}.gz", gzip.compress(text.encode())) == load(folder / name, text)


def test_the_limit_on_size_holds_for_the_unpacked_bytes(folder, monkeypatch):
    packed = gzip.compress(b"0 1\n" * 1000)
    with pytest.raises(ValueError, match="gzip data is damaged"):
        load(folder / "a.txt.gz", packed[:-9])
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 3999)
    with pytest.raises(ValueError, match="unpacked, it is above the limit"):
        load(folder / "a.txt.gz", packed)


@pytest.mark.parametrize("key", ["", '<key id="d" for="node" attr.name="depth" attr.type="int"/>'])
def test_graphml_data_that_is_not_used_may_be_undeclared_or_malformed(folder, key):
    text = graphml(NODES, EDGES)
    odd = text.replace("<graphml>", f"<graphml>{key}")
    odd = odd.replace('"z"/>', '"z"><data key="d">?</data></node>', 1)
    assert load(folder / "a.graphml", odd) == load(folder / "b.graphml", text)


@pytest.mark.parametrize("name", NETWORKX_WRITERS)
def test_candidates_go_by_a_nodes_id_or_its_name(folder, name):
    graph = nx.path_graph(["n0", "n1"])
    nx.set_node_attributes(graph, {"n0": "Lund", "n1": "Dalby"}, "name")
    NETWORKX_WRITERS[name](graph, folder / name)
    (folder / "nodes.csv").write_text("node,a\nDalby,0.7\nLund,0.3\n")
    for candidates in ({"n1": 0.7, "n0": 0.3}, {"Dalby": 0.7, "Lund": 0.3}, folder / "nodes.csv"):
        net = load_network(folder / name, candidates=candidates)
        assert (net.labels, net.lowest.tolist()) == (("n0", "n1"), [0.3, 0.7])


def saved(**changes):
    record = {
        "kind": "dmac-gym network",
        "format": 1,
        "b": 0.1,
        "edges": [[0, 1]],
        "candidates": [[0.3], [0.7]],
    }
    return json.dumps({key: value for key, value in (record | changes).items() if value is not None})


GRAPHML = graphml(NODES, EDGES)
DOCTYPE = '<?xml version="1.0"?>\n<!DOCTYPE graphml [<!ENTITY a "z">]>\n' + GRAPHML
BAD_FILES = [
    ("a.graphml", DOCTYPE, "line 2: a DOCTYPE is refused"),
    ("a.graphml", DOCTYPE.encode("utf-16"), "line 2: a DOCTYPE is refused"),
    ("a.graphml", GRAPHML[:-12], "line 9: not valid XML"),
    ("a.graphml", GRAPHML.replace('target="z"', 'target="y"'), "line 6: the edge ends at 'y'"),
    ("a.graphml", GRAPHML.replace(' id="z"', ""), "line 3: the node has no 'id'"),
    ("a.graphml", GRAPHML.replace("</graph>", "</graph><graph/>"), "line 9: a second graph"),
    ("a.graphml", GRAPHML.replace("</graph>", "<hyperedge/></graph>"), "hyperedges"),
    ("a.graphml", '<?xml version="1.0" encoding="none"?>', "cannot be read as none"),
    ("a.xml", "<gexf/>", "<gexf>, not <graphml>"),
    ("a.gml", "graph [\nnode [ id ? ] ]", "line 2: cannot tokenize"),
    ("a.gml", "graph [ node [ id 0 ] edge [ source 0 ] ]", "edge 1: .* lacks an end"),
    ("a.gml", "graph [ node 1 ]", "not valid GML"),
    ("a.gml", "graph [ " + "a [ " * 5000, "not valid GML"),
    ("a.json", '{\n"nodes": [,]}', "line 2: not valid JSON"),
    ("a.json", "[" * 100_000, "nested too deeply"),
    ("a.json", '{"format": 1, "rows": []}', "not a network"),
    ("a.json", '{"nodes": []}', 'neither of "edges" and "links"'),
    ("a.json", '{"nodes": 3, "edges": []}', '"nodes" is 3'),
    ("a.json", '{"nodes": [3], "edges": []}', r"nodes\[0\] is 3"),
    ("a.json", '{"nodes": [{}], "edges": [{"source": 0}]}', r'edges\[0\].*no "target"'),
    ("a.json", saved(format=2), "format 2.*upgrade"),
    ("a.json", saved(format=None), "damaged"),
    ("a.json", saved(b=None), '"b" is missing'),
    ("a.json", saved(b=10**400), "too large"),
    ("a.json", saved(label=["a", "b"]), "unknown field 'label'.*labels"),
    ("a.json", saved(edges=[[0, 2]]), "edge 0 names node 2"),
    ("a.xlsx", "a,b", r"unknown format '\.xlsx'.*\.csv.*\.inp"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD_FILES, ids=[case[2] for case in BAD_FILES])
def test_bad_files_name_the_place_and_the_cause(folder, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load(folder / name, content)


def test_a_missing_file_lists_the_specs_and_formats(folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv.*tree:31.*\.graphml"):
        load_network(folder / "absent.csv")
    with pytest.raises(ValueError, match="is a folder"):
        load_network(folder)


def test_a_huge_file_is_refused_unread(tmp_path):
    (tmp_path / "huge.csv").touch()
    os.truncate(tmp_path / "huge.csv", limits.MAX_FILE_BYTES + 1)  # sparse, so it takes no room
    with pytest.raises(ValueError, match="bytes, above the limit"):
        load_network(tmp_path / "huge.csv")


def test_a_saved_network_loads_under_any_name_and_takes_a_new_b(tmp_path):
    net = load_network("grid:2x3", models=3)
    net.save(tmp_path / "new" / "plant")
    assert load_network(tmp_path / "new" / "plant", seed=5) == net
    slower = load_network(tmp_path / "new" / "plant", b=0.01)
    assert slower.b == 0.01 and np.array_equal(slower.candidates, net.candidates)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    load_network("path:2").save(tmp_path / "plant.json")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space left"):
        load_network("path:3").save(tmp_path / "plant.json")
    assert load_network(tmp_path / "plant.json") == load_network("path:2")
    assert [path.name for path in tmp_path.iterdir()] == ["plant.json"]
