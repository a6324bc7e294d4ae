"""A value per node that has labels is matched by them, wherever it is given."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from dense import CONTROL

from dmac_gym import Network, analysis
from dmac_gym._support.checks import Notice

pytestmark = pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")

LABELS = ["well", "tower", "east", "west"]
SHUFFLED = ["east", "well", "west", "tower"]  # not its own inverse, as a reversal is
EDGES, CANDIDATES = [(0, 1), (1, 2), (1, 3)], [[0.2, 0.4, 0.6, 0.8]] * 4
NETWORK = Network(EDGES, CANDIDATES, labels=LABELS)
A = np.array([0.2, 0.8, 0.4, 0.6])
W = np.random.default_rng(0).normal(size=(3, 4))


def frame(rows):
    return pd.DataFrame(rows, columns=LABELS)[SHUFFLED]


def series(row):
    return pd.Series(row, index=LABELS)[SHUFFLED]


def mapping(row):
    return series(row).to_dict()


def played(disturbance, network=NETWORK):
    """Each step's w, found from the levels of a plant that is left alone."""
    env = gym.make(CONTROL, network=network, disturbance=disturbance, horizon=3, initial_std=0)
    env.reset(seed=0, options={"a": A})
    x = np.array([np.zeros(4), *(env.step(np.zeros(3, np.float32))[0][:, 0] for _ in range(3))])
    return pytest.approx(x[1:] - A * x[:-1], abs=1e-6)


@pytest.mark.parametrize(
    "disturbance",
    [
        frame(W),
        frame(W).to_dict("list"),
        frame(W).to_dict("records"),
        lambda t, x, rng: series(W[t]),
        lambda t, x, rng: mapping(W[t]),
        pd.DataFrame(W),
    ],
    ids=["frame", "columns", "records", "series", "mapping", "no labels"],
)
def test_a_disturbance(disturbance):
    assert played(disturbance) == W


@pytest.mark.slow
@pytest.mark.parametrize("labelled", [series, mapping])
def test_a_model(labelled):
    assert NETWORK.matrices(labelled(A))[0].diagonal().tolist() == A.tolist()
    assert analysis.hinf_gain(NETWORK, labelled(A)) == analysis.hinf_gain(NETWORK, A)
    assert analysis.riccati_margin(NETWORK, labelled(A), 9) == analysis.riccati_margin(NETWORK, A, 9)
    with pytest.warns(Notice, match="still growing"):
        found = analysis.attack(NETWORK, "zero", a=labelled(A), horizon=5)
    assert found.a.tolist() == A.tolist()


@pytest.mark.parametrize("labelled", [series, mapping])
def test_reset_options(labelled):
    env = gym.make(CONTROL, network=NETWORK)
    env.reset(options={"a": labelled(A), "x0": labelled(W[0])})
    assert (env.unwrapped.a.tolist(), env.unwrapped.x.tolist()) == (A.tolist(), W[0].tolist())
    envs = gym.make_vec(CONTROL, 3, network=NETWORK)
    assert envs.reset(options={"x0": frame(W)})[0][..., 0] == pytest.approx(W)


def test_the_hindsight_cost():
    cost = analysis.hindsight_cost(NETWORK, A, W)
    assert analysis.hindsight_cost(NETWORK, A, frame(W).to_numpy()) != pytest.approx(cost)
    assert analysis.hindsight_cost(NETWORK, series(A), frame(W)) == cost
    assert analysis.hindsight_cost(NETWORK, frame([A] * 3), frame(W)) == cost


@pytest.mark.parametrize(
    ("w", "message"),
    [
        (frame(W).rename(columns={"east": "East"}), "w: 'East' is not a node"),
        (frame(W).drop(columns="west"), r"missing for 1 node\(s\): 'west'"),
        (frame(W)[[*LABELS, "well"]], "node 'well' is repeated"),
        (pd.DataFrame(np.eye(4), index=LABELS), "give its transpose"),
        (pd.DataFrame(W).iloc[:, ::-1], "'3' is not a node"),
    ],
)
def test_labels_that_do_not_match_are_refused_by_name(w, message):
    with pytest.raises(ValueError, match=message):
        analysis.hindsight_cost(NETWORK, A, w)


def test_numbers_are_labels_unless_they_are_the_default_of_pandas():
    numbered = Network(EDGES, CANDIDATES, labels=[2, 0, 3, 1])
    assert played(pd.DataFrame(W, columns=[0, 1, 2, 3]), numbered) == W[:, [2, 0, 3, 1]]
    assert played(pd.DataFrame(W).iloc[:, ::-1], Network(EDGES, CANDIDATES)) == W
    with pytest.warns(Notice, match="read by position"):
        assert played(pd.DataFrame(W), numbered) == W
