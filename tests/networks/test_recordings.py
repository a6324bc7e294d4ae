"""Recorded demands: a table as a disturbance."""

import gzip
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from dense import CONTROL

from dmac_gym import Network, compare, load_network
from dmac_gym._support.checks import Notice
from dmac_gym.game.disturbances.recorded import named_recording

pytestmark = pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")

INPUTS = Path(__file__).parents[1] / "inputs"
PIPES, DEMANDS = INPUTS / "pipes.csv", INPUTS / "demands.csv"
NETWORK = load_network(PIPES, candidates=[0.5])
W = [[1, 0, -0.2, 0.4], [1, 0, -0.1, 0.5], [1, 0, -0.3, 0.3]]  # well, tower, east, west
TEXT = DEMANDS.read_text()
PLAIN = "west,well,east,tower\n0.4,1,-0.2,0\n0.5,1,-0.1,0\n0.3,1,-0.3,0\n"
FRAME = pd.DataFrame(W, columns=NETWORK.labels).iloc[:, [2, 0, 3, 1]]
# With no flows the levels are 0, W[0] and W[0] / 2 + W[1].
IDLE_COST = (1 + 0.2**2 + 0.4**2) + (1.5**2 + 0.2**2 + 0.7**2)


def read(write, text, network=NETWORK, name="w.csv"):
    return named_recording(write(text, name)).read(network).tolist()


def with_times(heading, *times):
    return "".join(f"{time},{row}\n" for time, row in zip((heading, *times), PLAIN.split(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        PLAIN,
        TEXT.upper(),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.encode()),
        "Demands at the well, 2024;;;;\n;;;;\n" + TEXT.replace("\n", "\r\n\r\n"),
        "".join(f";{row};;\n" for row in TEXT.split()),
        PLAIN.replace(",", "\t").replace("-", "−"),
        PLAIN.replace("-0.2", "(0.2)").replace("-0.1", "0.1-").replace("0.3,1", "０．３,1"),
        "# " + PLAIN.replace(",", " "),
        FRAME.to_csv(),
        FRAME.set_index(pd.date_range("2024-03-01", periods=3, freq="h")).to_csv(),
        '"west" "well" "east" "tower"\n"1" 0.4 1 -0.2 0\n"2" 0.5 1 -0.1 0\n"3" 0.3 1 -0.3 0\n',
        with_times("Time (h)", "0:00", "0:30", "1:00"),
        "".join(f"{row},{time}\n" for row, time in zip(PLAIN.split(), ("step", 1, 2, 3), strict=True)),
    ],
)
def test_a_table_is_matched_by_label_however_it_was_saved(write, text):
    assert read(write, text) == W


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (with_times("Stunde", 6, 7, 8), "'Stunde' is no node, and is read as the times"),
        (with_times("Datum", "1.3.2024", "2.3.2024", "3.3.2024"), "'Datum' is no node"),
        (with_times("hour", 0, 1, 3), "line 4: the times do not rise evenly at '3'"),
        (with_times("date", "2024-03-01", "2024-03-02", "2024-03-02"), "line 4: the times do not rise"),
        (TEXT.replace("well\n", "well\nh;m3/h;m3/h;m3/h;m3/h\n"), "line 2 is skipped as a row of units"),
        (TEXT.replace("well\n", "well\n-;-;-;-;-\n"), "line 2 is skipped as a row of units"),
        (FRAME.assign(Remarks=["ok", "", "checked"]).to_csv(), "'Remarks', is no node and holds no numbers"),
        (TEXT + "Total;1,2;-0,6;0;3\n", "line 5 is skipped as a row of totals"),
    ],
)
def test_what_is_left_out_or_looks_wrong_gets_a_notice(write, text, notice):
    with pytest.warns(Notice, match=notice):
        assert read(write, text) == W


@pytest.mark.parametrize(
    "text", ["2,0,1\n0,1,2\n5,3,4\n", "t;2;0;1\n0;0;1;2\n1;5;3;4\n", "# 2 0 1\n0 1 2\n5 3 4\n"]
)
def test_labels_that_are_numbers_are_told_from_values(write, text):
    assert read(write, text, load_network("path:3")) == [[1, 2, 0], [3, 4, 5]]


def test_thousands_are_read_where_they_leave_no_doubt(write):
    text = "west;east;tower;well\n1.234,5;1 000;1,234;0,5\n"
    assert read(write, text) == [[0.5, 1.234, 1000, 1234.5]]
    assert read(write, 'west,east,tower,well\n"1,234.5","1,100",1.234,0\n') == [[0, 1.234, 1100, 1234.5]]


def test_letter_case_counts_where_it_tells_columns_apart(write):
    network = Network([(0, 1), (1, 2)], [[0.5]] * 3, labels=["ab", "AB", "T"])
    assert read(write, "t,T,AB,ab\n0,1,2,3\n", network) == [[3, 2, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FRAME.drop(columns="east").to_csv(), r"missing for 1 node\(s\): 'east'"),
        (TEXT.replace("tower", "towr"), "line 1, column 4: 'towr' is not a node"),
        (with_times("pump", 3, 1, 2), "column 1: 'pump' is not a node"),
        (FRAME.assign(pump=[0, 1, 2]).to_csv(), "column 6: 'pump' is not a node"),
        (with_times("well", 0, 1, 2), "node 'well' is repeated"),
        (TEXT.replace("-0,1", ""), "line 3: node 'east' has an empty cell"),
        (TEXT.removesuffix(";1\n"), "line 4: node 'well' has an empty cell"),
        (TEXT.replace("0,5", "#N/A"), "line 3: node 'west' has '#N/A'"),
        (PLAIN.replace("0.4,1,-0.2,0", "NaN,NaN,NaN,NaN"), "line 2: node 'well' has 'NaN'"),
        (TEXT.replace("0,5", "1e999"), "'1e999'; give a number"),
        (PLAIN.replace("0.5", '"1,500"'), "'1,500'; it may be a fraction or thousands"),
        (TEXT.replace("0,5", "1.500"), r"'1\.500'; it may be a fraction or thousands"),
        (PLAIN.replace("0.5", "0,5"), "line 3 has 5 cells under 4 headings"),
        (PLAIN.partition("\n")[2], "no row holds the nodes' labels"),
        (FRAME.T.to_csv(), "a column per node"),
        (PLAIN.partition("\n")[0], "no rows below the header"),
    ],
)
def test_a_fault_is_named(write, text, message):
    with pytest.raises(ValueError, match=rf"w\.csv: .*{message}"):
        read(write, text)


@pytest.mark.parametrize("text", ["0.5,1,2\n0,1,2\n3,4,5\n", "1,2,3\n0,1,2\n3,4,5\n"])
def test_a_row_of_values_is_not_taken_for_numbered_labels(write, text):
    with pytest.raises(ValueError, match=r"no row holds|'3' is not a node"):
        read(write, text, load_network("path:3"))


@pytest.mark.parametrize(
    "source", [DEMANDS, str(DEMANDS), np.array(W), pd.read_csv(DEMANDS, sep=";", decimal=",")]
)
def test_an_episode_plays_the_first_rows_and_a_positive_value_fills_a_tank(source):
    env = gym.make(CONTROL, network=NETWORK, disturbance=source, horizon=2, initial_std=0)
    env.reset(seed=0)
    env.step(np.zeros(3, np.float32))
    observation, _, _, truncated, _ = env.step(np.zeros(3, np.float32))
    assert observation[:, 0] == pytest.approx([1.5, 0, -0.2, 0.7])
    assert truncated
    with pytest.raises(ValueError, match=r"too few rows.*\(4, 4\).* at most 3"):
        gym.make(CONTROL, network=NETWORK, disturbance=source, horizon=4)


def test_a_comparison_matches_the_table_to_each_network(write):
    turned = load_network(write("from,to\nwest,tower\neast,tower\ntower,well\n"), candidates=[0.5])
    for result in compare([NETWORK, turned], "minimax", [DEMANDS, FRAME], horizon=3, episodes=1):
        expected = compare(NETWORK, "minimax", np.array(W), horizon=3, episodes=1).rows[0].mean_cost
        assert [row.mean_cost for row in result.rows] == pytest.approx([expected] * 2)


@pytest.mark.slow
def test_a_stored_cell_follows_the_values_of_the_table(write, tmp_path):
    def cost(text):
        with ThreadPoolExecutor(1) as pool:
            found = compare(NETWORK, "zero", write(text, "w.csv"), horizon=3, out=tmp_path, executor=pool)
        return found.rows[0].mean_cost * 12, len(list((tmp_path / "cells").iterdir()))

    assert cost(TEXT) == (pytest.approx(IDLE_COST), 1)
    with pytest.warns(Notice, match="reusing 1 of 1"):
        assert cost(PLAIN) == (pytest.approx(IDLE_COST), 1)
    assert cost(PLAIN.replace("0.4,1", "0.4,0")) == (pytest.approx(IDLE_COST - 2.25), 2)


@pytest.mark.slow
def test_the_commands_take_a_table(command):
    shutil.copytree(INPUTS, ".", dirs_exist_ok=True)
    given = ["pipes.csv", "--candidates", 0.5, "--controller", "zero", "--disturbance", "demands.csv"]
    out = command("compare", *given, "--horizon", 3, "--json", "--jobs", 2)[1]
    assert json.loads(out)["rows"][0]["mean_cost"] == pytest.approx(IDLE_COST / 12)
    assert command("render", *given, "--horizon", 2, "--out", "film.gif")[0] == 0
    status, _, error = command("compare", *given)
    assert status == 2
    assert "demands.csv has too few rows" in error


def test_training_takes_a_table(tmp_path):
    from dmac_gym.classic.learner import Learner
    from dmac_gym.classic.scores import Scorer
    from dmac_gym.learning import TrainingOptions

    options = TrainingOptions("controller", NETWORK, disturbances=DEMANDS, view="whole", horizon=3)
    assert Learner("controller", NETWORK, options, 0).pool[0].value.tolist() == W
    assert Scorer("controller", NETWORK, options).opponents[0].value.tolist() == W
