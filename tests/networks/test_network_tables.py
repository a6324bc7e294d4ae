"""Edge lists and tables of candidates, as people save them."""

import unicodedata

import networkx as nx
import pandas as pd
import pytest
from loading import load

from dmac_gym import load_network

LABELS = ("NA", "007", "Lund #2", "Höör east")
EDGES = [[0, 1], [2, 1], [3, 0], [2, 1]]
BODY = "NA,007\nLund #2,007\nHöör east,NA\nLund #2,007\n"
CLEAN = "source,target\n" + BODY
ROWS = BODY.splitlines()


def each_row(template):
    return "".join(template.format(*row.split(","), k=k) + "\n" for k, row in enumerate(ROWS))


SAVED_FORMS = {
    "clean": (CLEAN, ""),
    "no header": (BODY, ""),
    **{
        name: (CLEAN.encode(name), "") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "marked utf-16-be": (("\ufeff" + CLEAN).encode("utf-16-be"), ""),
    "cp1252": (CLEAN.encode("cp1252"), "Windows-1252, where line 4 has 'Höör'"),
    "crlf": (CLEAN.replace("\n", "\r\n"), ""),
    "cr": (CLEAN.replace("\n", "\r"), ""),
    "no last newline": (BODY.strip(), ""),
    "tabs": (CLEAN.replace(",", "\t"), ""),
    "bars": (CLEAN.replace(",", " | "), ""),
    "padded": (each_row(' "{}" ,\t{} '), ""),
    "spaces": (each_row('"{}"   "{}" # a comment'), ""),
    "sep line": ("sep=;\n" + BODY.replace(",", ";"), ""),
    "decimal commas": ("From;To;km\n" + each_row("{};{};1,5"), "'km'"),
    "decimal commas, no header": (each_row("{};{};1,5"), "other columns (column 3)"),
    "header in capitals": ("FROM NODE,TO NODE\n" + BODY, ""),
    "columns in another order": ("id,target_id,Weight,source_id\n" + each_row("P{k},{1},2,{0}"), "weights"),
    "title": ("Pipes of the town\n\n" + CLEAN, ""),
    "padded title": ("Pipes of the town,\n,\n" + CLEAN, ""),
    "title as wide as the table": (
        "Exported,2024-01-02\n" + CLEAN,
        "line 1: 'Exported 2024-01-02' is skipped",
    ),
    "title, no header": ("Pipes of the town\n" + BODY, "line 1: 'Pipes of the town' is skipped"),
    "comments": ('# a, b; "c\n% d\n// e\n' + BODY + "# end", ""),
    "empty rows": (CLEAN.replace("\n", "\n\n , \n"), ""),
    "index": (",source,target\n" + each_row("{k},{},{}"), ""),
    "index, unknown names": (",0,1\n" + each_row("{k},{},{}"), ""),
    "empty first column": (each_row(",{},{},"), ""),
    "unknown names": ("von,nach,km\n" + each_row("{},{},2"), "line 1: 'von nach km' is skipped"),
    "notes": ("source,target,note\n" + each_row('{},{},"a;b,\nc"'), "'note'"),
    "unquoted notes": ("source,target,note\n" + each_row("{},{},a;b"), "'note'"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("content", "notice"), SAVED_FORMS.values(), ids=SAVED_FORMS)
def test_every_saved_form_gives_the_same_network(write, content, notice):
    net, notices = load(write(content, "PIPES.CSV"))
    assert (net.labels, net.edges.tolist()) == (LABELS, EDGES)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize(
    ("content", "labels", "edges", "notice"),
    [
        ("10 2\n2 -1\n", "-1 2 10", [[2, 1], [1, 0]], ""),
        ("7 007\n8 7\n", "007 7 8", [[1, 0], [2, 1]], ""),
        (f"{2**64 + 1} {2**64}\n", f"{2**64} {2**64 + 1}", [[1, 0]], ""),
        ("10 2\n2 x\n", "10 2 x", [[0, 1], [1, 2]], ""),
        ("#1,#2\n#2,=a\n", "#1 #2 =a", [[0, 1], [1, 2]], ""),
        ("1 2 0,5\n2 3 1,5\n", "1 2 3", [[0, 1], [1, 2]], "weights"),
        ("Pipes from east to west\n1 2\n2 3\n", "1 2 3", [[0, 1], [1, 2]], "line 1"),
        ("von nach\n1 2\n2 3\n", "1 2 3", [[0, 1], [1, 2]], "'von nach' is skipped"),
        ("0,a,b\n1,b,c\n", "a b c", [[0, 1], [1, 2]], "ends are columns 2 and 3"),
        ("a,u\nu,v\n", "a u v", [[0, 1], [1, 2]], ""),
        ("from,to\nto,w\n", "to w", [[0, 1]], "line 1 is read as the header"),
        ("source,target\n1,2.0\n2,3.0\n", "1 2 3", [[0, 1], [1, 2]], ""),
        ("Lund,a\na,LUND\n", "Lund a LUND", [[0, 1], [1, 2]], "'Lund' and 'LUND' are two nodes"),
        ("\xf6,a\no\u0308,a\na,b\n", "\xf6 a b", [[0, 1], [0, 1], [1, 2]], ""),
        ("1 0\n1 1\n2 2\n", "0 1 2", [[1, 0]], "dropped 2 self-loop"),
        ("1 0\n1 2\n0 1\n0 1\n2 1\n1 0\n", "0 1 2", [[1, 0], [1, 2], [0, 1]], "both directions"),
        ("1 0\n0 1\n0 1\n", "0 1", [[1, 0], [0, 1]], "both directions"),
    ],
)
def test_node_order_edge_order_and_notices(write, content, labels, edges, notice):
    net, notices = load(write(content, "pipes.txt"))
    assert (list(net.labels), net.edges.tolist()) == (labels.split(), edges)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize("attributes", [{}, {"weight": 2.5, "kind": "old pipe"}])
def test_edge_lists_written_by_networkx(tmp_path, attributes):
    graph = nx.path_graph(4)
    graph.add_edges_from(graph.edges, **attributes)
    nx.write_edgelist(graph, tmp_path / "path.edgelist")
    net, notices = load(str(tmp_path / "path.edgelist"))
    assert net == load_network("path:4")
    assert ("weights" in notices) == bool(attributes)


def test_a_long_list_is_read_to_its_end(write):
    rows = "".join(f"{k},{k + 1}\n" for k in range(999))
    assert load_network(write(rows)) == load_network("path:1000")
    with pytest.raises(ValueError, match="line 1000"):
        load_network(write(rows + "999,"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n,,\n", "only comments"),
        ("source,target\n", "no edges"),
        (CLEAN + "Eslöv\n", r"line 6: \['Eslöv'\] lacks an end"),
        ("a\na,b\nb,c\n", "line 1.*lacks an end"),
        (CLEAN + "Lund, north,NA\n", "line 6.*3 cells.*put quotes"),
        ("a b\nHöör east a\nb c\n", "line 2.*holds a space"),
        (CLEAN + 'NA,"007\nNA,007\n', "line 6.*close its quote"),
        (CLEAN + 'NA,"007\nNA",007\n', "line 6"),
        pytest.param(CLEAN + 'NA,"' + "x" * 200_000, "line 6.*close its quote", id="a huge cell"),
        (CLEAN + CLEAN, "line 6.*repeats the header"),
        ("source,length\na,1\nb,2\n", "line 1.*one end only"),
        ("a,b;c\nd,e;f\n", "line 2: either ';' or ','"),
        (b"a,\x81\n", "cannot be read as utf_8"),
        (b"PK\x03\x04workbook", "not text"),
    ],
)
def test_bad_edge_lists_name_the_line_and_the_cause(write, content, message):
    with pytest.raises(ValueError, match=rf"pipes\.csv: .*{message}"):
        load(write(content))


VALUES = "Höör east,0.25\n007,0.3,0.7\nNA,0.2,0.4,6e-1\nLund #2,.5\n"
CANDIDATE_FORMS = {
    "no header": VALUES,
    "header": "node,a1,a2,a3\n" + VALUES,
    "numbered header": "Candidates\n\nnode,0,1,2\n" + VALUES,
    "labels as the index": ",a1,a2,a3\n" + VALUES,
    "index": ",node,a,b,c\n" + "".join(f"{k},{row}\n" for k, row in enumerate(VALUES.splitlines())),
    "decimal commas": VALUES.replace(",", ";").replace(".", ",").encode("utf-16"),
    "spaces": '"Höör east" 0.25 NA NA\n007 0.3 0.7\nNA 0.2 0.4 0.6\n"Lund #2" 0.5\n',
    "decomposed accents": unicodedata.normalize("NFD", VALUES),
    "other columns": "kind,node,height,a,b,c\n"
    + "".join(f"tank,{row.replace(',', ',12.5,', 1)}\n" for row in VALUES.splitlines()),
}


@pytest.mark.parametrize("form", CANDIDATE_FORMS)
def test_every_saved_form_gives_the_same_candidates(write, form):
    net, notices = load(write(CLEAN), candidates=str(write(CANDIDATE_FORMS[form], "nodes.csv")))
    assert net == load_network(write(CLEAN), candidates=[[0.2, 0.4, 0.6], [0.3, 0.7], [0.5], [0.25]])
    assert "'kind', 'height'" in notices if form == "other columns" else not notices


def test_row_numbers_are_not_taken_for_labels(write):
    net = load_network("path:2", candidates=write(",node,a\n0,1,0.3\n1,0,0.7\n"))
    assert net.candidates.tolist() == [[0.7], [0.3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,0.3\n", r"missing for 1 node\(s\): '1'"),
        ("2,0.3\n0,0.3\n1,0.3\n", "line 1: '2' is not a node"),
        ("0,0.3\n1,0.3\n0,0.4\n", "line 3: node '0' is repeated"),
        ("0,0.3\n1,\n", "line 2: node '1' has no candidates"),
        ("node,a\n0,0.3\n1,nan\n", "line 3: 'nan' in column 2"),
        ("node,a\n0,30\n1,70\n", "line 2: '30' in column 2"),
        ("node,a1,a2\n0,0.9,1\n1,0.9,1\n", r"line 2: '1' in column 3 \('a2'\).*share kept"),
        ("node,low,high\n0,0.9,1.2\n1,0.9,1.1\n", r"'1.2' in column 3 \('high'\)"),
        ("node,weite,k1,k2\n0,0.2,0.5,0.6\n1,0.3,0.5,0.6\n", "'weite' may or may not hold candidates"),
        ("node,diameter\n0,0.2\n1,0.3\n", "none of .* names candidates"),
        ("node,a\n", "line 1.*a label and its values"),
    ],
)
def test_bad_candidate_tables_name_the_line_and_the_cause(write, content, message):
    with pytest.raises(ValueError, match=rf"nodes\.csv: .*{message}"):
        load_network("path:2", candidates=write(content, "nodes.csv"))


def test_a_missing_candidate_table_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nodes\.csv"):
        load_network("path:2", candidates=tmp_path / "nodes.csv")


@pytest.mark.parametrize("header", ["id,from_bus,to_bus", "line,bus0,bus1", "pipe,upstream,downstream"])
def test_ends_named_as_engineers_name_them(header, write):
    network, _ = load(write(f"{header}\n1,10,20\n2,20,30\n3,30,40\n"))
    assert network.labels == ("10", "20", "30", "40")


@pytest.mark.parametrize("heading", ["diameter_m,a1,a2", "Diameter (m),low,high", "porosity,a_min,a_max"])
def test_a_column_of_diameters_is_not_taken_for_candidates(write, heading):
    net, notices = load("path:2", candidates=write(f"node,{heading}\n0,0.25,0.6,0.8\n1,0.3,0.6,0.8\n"))
    assert net.candidates.tolist() == [[0.6, 0.8]] * 2
    assert heading.split(",")[0] in notices


def test_a_mistyped_first_candidate_is_not_taken_for_a_header(write):
    with pytest.raises(ValueError, match=r"line 1: '0\.3x'"):
        load("path:2", candidates=write("0,0.3x\n1,0.5\n", "nodes.csv"))


def test_a_pandas_table_of_candidates_is_matched_by_label():
    table = pd.DataFrame([[0.3, 0.4], [0.5, None]], index=[1, 0])
    network = load("path:2", candidates=table)[0]
    assert (network.candidates.tolist(), network.n_candidates.tolist()) == ([[0.5, 0.5], [0.3, 0.4]], [1, 2])
    assert load("path:2", candidates=table[0])[0].lowest.tolist() == [0.5, 0.3]
    table = table.fillna(0.6)
    assert load("path:2", candidates=table.T.to_dict("list"))[0].lowest.tolist() == [0.5, 0.3]
