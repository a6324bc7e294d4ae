"""Short files, on which a detector of encodings has little to go by, keep their labels."""

import bz2
import itertools

import numpy as np
import pytest
from loading import load

from dmac_gym.networks.text import read_text

LATIN = ["a", "10", "É", "ÅÄÖ", "Höör", "Straße", "Nº1", "€", "m³/h", "Œuvre", "Château-d’Eau"]
OTHER = ["Łódź", "Москва", "東京", "Tank→1", "Hà Nội", "💧"]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_every_pair_of_labels_is_read_as_written(write, encoding):
    for pair in itertools.permutations(LATIN if encoding == "cp1252" else LATIN + OTHER, 2):
        assert read_text(write(",".join(pair).encode(encoding))) == ",".join(pair)


def test_utf8_with_a_stray_byte_gets_a_notice_that_shows_the_harm(write):
    assert "line 1 has 'HÃ¶Ã¶r'" in load(write("Höör,a\na,".encode() + b"\xe9\n"))[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_epanet_labels_do_not_depend_on_the_bytes_in_a_comment(write, encoding):
    text = "[JUNCTIONS]\n Åre 1 ;?\n Voilà 1\n[PIPES]\n P1 Åre Voilà\n".encode(encoding)
    network, notices = load(write(text.replace(b"?", b"\x81\x85\xff"), "town.inp"))
    assert network.labels == ("Åre", "Voilà") and ("line 2 has 'Åre'" in notices) == (encoding == "cp1252")


def test_a_packed_network_is_told_so(write):
    with pytest.raises(ValueError, match=r"pipes\.csv\.bz2 is packed as \.bz2.* unpack it"):
        load(write(bz2.compress(b"a,b\n"), "pipes.csv.bz2"))


def test_what_is_masked_is_no_edge_and_no_candidate():
    path = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    assert load(np.ma.masked_equal(path, 0))[0].n_edges == 2
    for array in (np.where(path, 1, 99), [[0, 1], [1, 2], [2, 99]], [[0, 1, 2], [1, 2, 99]]):
        with pytest.raises(ValueError, match="masked"):
            load(np.ma.masked_equal(array, 99))
    with pytest.raises(ValueError, match=r"(?i)nan|masked"):
        load("path:2", candidates=np.ma.masked_equal([[0.3, 0.5], [0.4, 0.6]], 0.5))
