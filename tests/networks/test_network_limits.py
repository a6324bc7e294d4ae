"""Networks at the edge of what memory and float32 can hold."""

import gzip
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL
from processes import run_python

from dmac_gym import load_network
from dmac_gym._support import memory as _memory
from dmac_gym._support.checks import Notice
from dmac_gym.controllers import MinimaxAdaptive
from dmac_gym.networks import limits


def traced(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refuse(source, message):
    with pytest.raises(ValueError, match=message):
        load_network(source)


@pytest.mark.parametrize("name", ["pipes.csv", "pipes.csv.gz", "pipes.graphml", "grid:1000x1000"])
def test_what_cannot_fit_in_memory_is_refused_before_it_is_held(write, monkeypatch, name):
    monkeypatch.setattr(_memory, "usable_memory", lambda: 1e8)
    content = b"well,tower\n" * 1_000_000
    source = name if ":" in name else write(gzip.compress(content, 1) if ".gz" in name else content, name)
    assert traced(lambda: refuse(source, r"needs about .* GB .* limit of 0\.10 GB")) < len(content) / 2


def test_the_lines_of_a_table_are_counted_before_it_is_read(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EDGES", 1000)
    assert load_network(write("from,to\n" + "a,b\n" * 1000), b=0.001).n_edges == 1000
    refuse(write("from,to\n" + "a,b\n" * 2000), "more lines than the limit of 1,000 edges")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pipes.csv", "saved.json", "path:5000"])
def test_the_estimate_of_memory_is_near_the_measured_peak(write, monkeypatch, tmp_path, name):
    write("from,to\n" + "".join(f"J{k},J{k + 1}\n" for k in range(5000)))
    load_network("path:5000").save(tmp_path / "saved.json")
    estimates = []
    monkeypatch.setattr(limits, "require_memory", lambda n_bytes, *message: estimates.append(n_bytes))
    peak = traced(lambda: load_network(name if ":" in name else tmp_path / name))
    assert peak / 1.5 < max(estimates) < 1.5 * peak


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this cap")
def test_a_cap_on_the_address_space_counts():
    code = """
import mmap, resource, dmac_gym
used = int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE
resource.setrlimit(resource.RLIMIT_AS, (used + 300_000_000, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(dmac_gym.load_network("path:500000").n_nodes)
try:
    dmac_gym.load_network("path:9000000")
except ValueError as error:
    print(error)
"""
    assert " ".join(run_python(code)).startswith("500000 a network of 9,000,000 nodes needs about 1.")


@pytest.mark.parametrize("slow", [0.99999999, 0.9999999, 0.999999])
def test_minimax_takes_the_exact_leak_where_float32_blurs_it(tmp_path, slow):
    with pytest.warns(Notice, match="b = |leaks too little"):
        network = load_network("path:3", candidates=[0.4, slow])
    network.save(tmp_path / "saved.json")
    with pytest.warns(Notice, match=f"{slow} leaks too little"):
        assert load_network(tmp_path / "saved.json") == network
    a = np.array([slow, 0.4, slow])
    env = gym.make(CONTROL, network=network, disturbance="none")
    observation, _ = env.reset(seed=0, options={"a": a})
    policy = MinimaxAdaptive(env)
    for _ in range(2):  # with no disturbance, one step shows the true model
        observation, *_ = env.step(policy.predict(observation)[0])
    exact = -network.input_matrix.T @ (observation[:, 0] / (1 - a))
    assert policy.predict(observation)[0] == pytest.approx(exact, rel=1e-6)
