"""The small neural network of the classic policies, beside plain NumPy."""

import numpy as np
import pytest

from dmac_gym.classic.mlp import MANY_ROWS, Mlp
from dmac_gym.classic.node_features import expm1


@pytest.mark.parametrize("rows", [300, MANY_ROWS + 300])
def test_few_rows_and_many_get_the_same_outputs(rows):
    rng = np.random.default_rng(0)
    weights = [rng.normal(0, 0.3, size).astype(np.float32) for size in ((13, 30), (30, 7), (7, 3))]
    biases = [rng.normal(0, 0.3, weight.shape[1]).astype(np.float32) for weight in weights]
    inputs = rng.standard_normal((rows, 13), np.float32)
    hidden = np.maximum(np.tanh(inputs @ weights[0] + biases[0]) @ weights[1] + biases[1], 0)
    expected = np.clip(hidden @ weights[2] + biases[2], -1, 1)
    assert np.abs(Mlp(weights, biases, ["tanh", "relu", "clip"])(inputs) - expected).max() < 1e-5


def test_the_features_exponential_is_numpys():
    values = np.r_[0, np.geomspace(1e-40, 100, 200)]
    assert [expm1(each) for each in values] == pytest.approx(np.expm1(values), rel=1e-8, abs=0)
