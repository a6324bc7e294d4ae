"""Work that would not fit in memory is refused, wherever the limit is set."""

import sys
import tracemalloc

import gymnasium as gym
import pytest
from dense import CONTROL

from dmac_gym import load_policy
from dmac_gym._support import memory

V1, V2, NO_LIMIT = "memory.limit_in_bytes", "memory.max", 9223372036854771712
SYSTEMS = {
    "v2, own group": ("0::/slurm/job/step", {f"slurm/job/step/{V2}": 5000, f"slurm/job/{V2}": 7000}),
    "v2, ancestor": ("0::/slurm/job/step", {f"slurm/job/step/{V2}": "max", f"slurm/{V2}": 5000}),
    "v2, not a neighbour": ("0::/slurm/job", {f"slurm/job/{V2}": 5000, f"slurm/other/{V2}": 10}),
    "v2, container": ("0::/", {V2: 5000}),
    "v1, ancestor": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job:1/step\n0::/",
        {
            f"memory/slurm/job:1/step/{V1}": NO_LIMIT,
            f"memory/slurm/job:1/{V1}": 5000,
            f"memory/other/{V1}": 10,
        },
    ),
    "v1, shared hierarchy": ("4:hugetlb,memory:/job", {f"memory/job/{V1}": 5000}),
    "v1, container that is told the host's path": ("4:memory:/docker/abc", {f"memory/{V1}": 5000}),
    "no list of groups": (None, {V2: 5000}),
    "unreadable list and limit": ("nonsense", {V2: "", f"memory/{V1}": 5000}),
}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has only the fixed limits")
@pytest.mark.parametrize(("groups", "limits"), SYSTEMS.values(), ids=SYSTEMS)
def test_the_tightest_control_group_sets_the_limit(groups, limits, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.usable_memory() == 5000


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["mpc", "mpc-oracle"])
@pytest.mark.parametrize("rules", [{}, {"models": 6}, {"delay": 80}], ids=str)
def test_mpc_is_refused_near_the_memory_that_it_takes(controller, rules, monkeypatch):
    env = gym.make_vec(CONTROL, 4, network="grid:16x16", **rules)

    def play(usable):
        observations, state, policy = env.reset(seed=0)[0], None, load_policy(controller, env)
        monkeypatch.setattr(memory, "usable_memory", lambda: usable)
        tracemalloc.start()
        try:
            for _ in range(2):
                flows, state = policy.predict(observations, state)
                observations = env.step(flows)[0]
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    play(1e12)  # the first run also compiles
    peak = play(1e12)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    play(1.3 * peak)
    with pytest.raises(ValueError, match="mpc on 256 nodes needs about"):
        play(0.75 * peak)
