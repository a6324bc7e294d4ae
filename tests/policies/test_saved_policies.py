"""The policy file, and the policies that ship in it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dmac_gym import load_network, load_policy
from dmac_gym.policies.names import SHIPPED, shipped_file
from dmac_gym.policies.policy_file import read_weights, write_weights

LEARNED = shipped_file("learned")
NET = load_network("tree:7")


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_policy_is_small_plain_and_says_how_it_was_made(name):
    path = shipped_file(name)
    assert path.stat().st_size < 200_000
    with np.load(path, allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
    version = 2 if name in ("learned-graph", "learned-robust") else 1
    assert (header["format"], header["side"], header["record"]["seed"]) == (version, SHIPPED[name], 0)
    assert "torch" in header["record"]["versions"]


def rewritten(path, header=None, **arrays):
    with np.load(LEARNED) as original:
        content = dict(original)
    text = json.dumps(json.loads(content["header"].tobytes()) | (header or {}))
    content |= {"header": np.frombuffer(text.encode(), np.uint8)} | arrays
    np.savez(path, **{name: array for name, array in content.items() if array is not None})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(LEARNED.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: rewritten(path, {"format": 3}), "format 3, newer than format 2"),
        (lambda path: rewritten(path, {"view": "edge"}), "unknown view"),
        (lambda path: rewritten(path, {"observation": "levels"}), "damaged"),
        (lambda path: rewritten(path, {"size": 3}), "damaged"),
        (lambda path: rewritten(path, {"side": "adversary"}), "do not fit a shared adversary"),
        (lambda path: rewritten(path, bias1=None), "'bias1' is missing"),
        (lambda path: rewritten(path, bias1=np.zeros(2)), "do not fit each other"),
        (lambda path: rewritten(path, bias2=np.full(3, np.nan)), "NaN"),
        (lambda path: rewritten(path, bias2=np.array([print])), "pickle"),
        (
            lambda path: write_weights(replace(read_weights(LEARNED), view="whole", size=(9, 8)), path),
            "fits 9 nodes and 8 edges, but the network has 7 and 6",
        ),
    ],
)
def test_a_bad_file_gets_one_line_that_says_why(damage, message, tmp_path):
    damage(tmp_path / "policy.npz")
    with pytest.raises(ValueError, match=message) as error:
        load_policy(tmp_path / "policy.npz", NET)
    assert "\n" not in str(error.value)


def test_a_flipped_byte_never_gives_another_policy(tmp_path):
    content, rng = LEARNED.read_bytes(), np.random.default_rng(0)
    seen = rng.uniform(0.1, 0.9, (7, 10))
    expected, refused = load_policy("learned", NET).predict(seen)[0], 0
    for place in rng.integers(len(content), size=150):
        (tmp_path / "policy.npz").write_bytes(
            content[:place] + bytes([content[place] ^ 255]) + content[place + 1 :]
        )
        try:
            assert np.array_equal(load_policy(tmp_path / "policy.npz", NET).predict(seen)[0], expected)
        except ValueError:
            refused += 1
    assert refused > 100
