"""The worst episodes that are known, for each controller and draw of the adversaries' benchmark.

baselines/records.py searches for them. They are fixed within a version of the benchmark.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

from dmac_gym._support.storage import check_format
from dmac_gym.attack.target import Rated
from dmac_gym.game.scenario import unchecked

FORMAT = 1
FILE = Path(__file__).with_name("records.npz")
BEATS = 1.001  # an episode beats a record if its ratio is so many times as high, which rounding cannot do
CONTROLLERS = ("zero", "minimax", "damped", "robust-lqr", "mpc", "learned-graph")


@cache
def read_records(path: Path = FILE) -> dict[str, Rated]:
    """By controller, the ratios and a batch with a scenario for each draw."""
    with np.load(path, allow_pickle=False) as stored:
        header = json.loads(stored["header"].tobytes())
        check_format(path, header["format"], FORMAT)
        pairs = zip(header["controllers"], stored["ratio"], stored["w"].astype(float), strict=True)
        return {name: Rated(ratio, unchecked(stored["a"], w)) for name, ratio, w in pairs}
