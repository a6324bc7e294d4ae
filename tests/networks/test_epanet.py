"""The EPANET reader, with wntr's parser as the oracle."""

from pathlib import Path

import loading
import pytest

from dmac_gym import load_network
from dmac_gym._support.checks import Notice

TOWN = """\
[TITLE]
A town; of three nodes

[pipes]  ; links may come first
 P1  J1  "Höör east"  100  12  100
 P2  "Höör east"  J1  100  12  100
[Tanks]
 007\t10
[JUNCTIONS]
;ID  Elevation
 J1  10;low
 "Höör east"  12
[VALVES]
 V1  007  J1  12  PRV  50
[PUMPS]
 U1  J1  007  HEAD 1
[COORDINATES]
 J1  0.5  1
 "Höör east"  2  3,25
 007  4  5
[END]
"""


def load(folder, text):
    (folder / "town.INP").write_text(text, encoding="utf-8", newline="\r\n")
    return load_network(folder / "town.INP")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not all curves were used", "ignore:.*ordinary edges")
@pytest.mark.parametrize("name", ["Net3", "Net6"])
def test_real_models_equal_what_wntr_reads(name):
    import wntr

    path = Path(wntr.__file__).parent / "library" / "networks" / f"{name}.inp"
    model, net = wntr.network.WaterNetworkModel(str(path)), load_network(path)
    assert list(net.labels) == model.node_name_list
    assert [(net.labels[source], net.labels[target]) for source, target in net.edges] == [
        (link.start_node_name, link.end_node_name) for _, link in model.links()
    ]
    assert net.positions.tolist() == [list(node.coordinates) for _, node in model.nodes()]


def test_opposite_links_stay_parallel_edges_in_the_files_order(tmp_path):
    net = load(tmp_path, TOWN)
    assert net.labels == ("007", "J1", "Höör east")
    assert net.edges.tolist() == [[1, 2], [2, 1], [0, 1], [1, 0]]
    assert net.positions.tolist() == [[4, 5], [0.5, 1], [2, 3.25]]


@pytest.mark.parametrize(
    ("old", "new", "notice"),
    [
        (b"[END]\n", b"[END]\n" + bytes(500), ""),
        (b"[END]\n", bytes(500), ""),
        (b"A town", "供水管网".encode("gbk") + b"\x81\x8d", ""),
        (b";low", b";" + "низко".encode("cp1251"), ""),
        (b"[END]", b"[END]\n[JUNCTIONS]\n unread 1", "line 22 and all below it stand after [END]"),
        (b"[END]", b"[PIPS]\n P3 J1 007\n[END]", "line 21: the section '[PIPS]' is unknown"),
        (b"12  100\n P2", b"12  100  0  Closed\n P2", "1 closed link(s), the first 'P1'"),
        (b"[END]", b"[STATUS]\n U1 closed\n[END]", "1 closed link(s), the first 'U1'"),
        (b"12  100\n P2", b"12  100  0  CV\n P2", "1 pipe(s) with a check valve"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_opens_in_epanet_opens_here(tmp_path, write, old, new, notice):
    assert old in TOWN.encode()
    net, notices = loading.load(write(TOWN.encode().replace(old, new), "odd.inp"))
    assert net == load(tmp_path, TOWN)
    assert notice in notices if notice else not notices


def test_incomplete_coordinates_are_left_out_with_a_notice(tmp_path):
    with pytest.warns(Notice, match="node '007' has no valid one"):
        assert load(tmp_path, TOWN.replace(" 007  4  5\n", "")).positions is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOWN.replace("V1  007", "V1  7"), "line 14: the edge ends at '7'"),
        (TOWN.replace("007  J1  12  PRV  50", "007"), "line 14: link 'V1' lacks an end"),
        (TOWN.replace("007\t10", "J1\t10"), "line 11: the label 'J1' names more than one node"),
        (TOWN.replace("[VALVES]", "[CONDUITS]"), "line 14: .*SWMM"),
        ("*NODE\n1, 0.0, 0.0\n", r"there are no \[PIPES\]"),
    ],
    ids=["unknown node", "one end", "repeated node", "SWMM", "another program"],
)
def test_bad_files_name_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"town\.INP: {message}"):
        load(tmp_path, text)
