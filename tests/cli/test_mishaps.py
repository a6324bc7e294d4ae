"""Kills, full disks, damaged caches, narrow encodings, and errors in a user's code."""

import io
import re
import sys
import tracemalloc
from functools import partial

import gymnasium as gym
import pytest
from processes import run_python
from rich.console import Console

import dmac_gym
from dmac_gym import compare, load_network
from dmac_gym._support import progress_bar as progress
from dmac_gym._support.checks import Notice, describe
from dmac_gym._support.compiled import compiled
from dmac_gym._support.progress import report
from dmac_gym._support.storage import atomic_file, write_text
from dmac_gym.cli import main

KERNEL = "from dmac_gym._support.compiled import compiled\n@compiled\ndef double(x): return 2 * x"
FAILING = """import numpy as np

def invert():
    return np.linalg.inv(np.zeros((2, 2)))

class Policy:
    def __init__(self, env): pass
    def predict(self, *args, **kwargs): invert()
"""


@pytest.mark.slow
def test_a_killed_writers_file_is_removed_and_a_live_ones_is_not(tmp_path):
    begin = "import os; from dmac_gym._support.storage import *"
    begin += "; writing = atomic_file('new'); writing.__enter__()"
    (tmp_path / "mine.partial").touch()
    with atomic_file(tmp_path / "slow") as slow:
        slow.write(b"whole")
        run_python(f"{begin}; os._exit(0)", tmp_path)
        assert len(list(tmp_path.glob(".*.partial"))) == 2
        run_python("from dmac_gym._support.storage import *; write_text('next', '')", tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"mine.partial", "slow", "next"}
    assert (tmp_path / "slow").read_bytes() == b"whole"


@pytest.mark.parametrize(("earlier", "said"), [(True, "earlier file is kept"), (False, "no part of it")])
def test_a_failed_write_names_its_file_and_what_was_kept(earlier, said, tmp_path):
    resource = pytest.importorskip("resource")
    if earlier:
        write_text(tmp_path / "results.csv", "old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=rf"cannot write .*results\.csv: File too large; .*{said}"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
            write_text(tmp_path / "results.csv", "x" * 200)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * earlier


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_cache_file_is_compiled_again_once(suffix, tmp_path):
    def run():
        code = "from kernel import double; print(double(21), len(double.stats.cache_hits))"
        return run_python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    (tmp_path / "kernel.py").write_text(KERNEL)
    run()
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert (run(), run()) == (["42", "0"], ["42", "1"])


@pytest.mark.slow
def test_a_full_disk_only_leaves_a_kernel_uncached(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "kernel.py").write_text(KERNEL)
    fill_up = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))"
    code = f"from kernel import double; {fill_up}; print(double(21))"
    assert run_python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == ["42"]
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_numba_that_keeps_its_cache_elsewhere_costs_only_a_notice(monkeypatch):
    monkeypatch.setattr("numba.njit", lambda **_: partial)
    with pytest.warns(Notice, match="damaged cache") as notices:
        assert [compiled(abs)(-2), compiled(round)(2.1)] == [2, 2]
    assert len(notices) == 1


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_rules_and_signs_fall_back_to_ascii(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    with pytest.raises(SystemExit):
        main(["bounds", "tree:7", "--no-attack", "--no-certify"])
    print("ℓ2 − H∞ ≤ γ, Győr 水")
    text = sys.stdout.buffer.getvalue().decode(encoding)
    assert "-" * 20 in text
    assert "?" not in text
    assert text.endswith("l2 - Hinf <= gamma, Gyor \\u6c34\n")


def test_an_error_is_placed_at_the_users_last_line_not_in_a_library():
    mine = {"__name__": "mine"}
    exec(compile(FAILING, "/home/mine.py", "exec"), mine)
    with pytest.raises(ValueError, match="Singular") as caught:
        mine["Policy"](None).predict()
    assert describe(caught.value) == "LinAlgError: Singular matrix (mine.py, line 4)"


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", ["--traceback compare path:3", "compare --traceback path:3", "compare --jobs 2 --traceback"]
)
def test_a_flag_gives_the_whole_traceback(arguments, command, tmp_path):
    (tmp_path / "singular.py").write_text(FAILING)
    status, _, error = command(*arguments.split(), "--controller", "singular:Policy", "--episodes", 1)
    assert status == 2
    assert re.search(r'singular\.py", line 8, in predict\n(.*\n)*.*singular\.py", line 4, in invert', error)
    assert error.splitlines()[-1].startswith("error: ")


@pytest.mark.parametrize("words", [[], ["compare"], ["train"]])
def test_h_is_help(words, command):
    status, text, _ = command(*words, "-h")
    assert (status, text) == command(*words, "--help")[:2]
    assert status == 0
    assert "--traceback" in text


def test_the_bar_tells_the_time_left(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setenv("FORCE_COLOR", "1")  # as on a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "Console", lambda **given: Console(get_time=lambda: now[0], **given))
    monkeypatch.setattr(progress, "REFRESH_SECONDS", 0)
    with progress.show_progress("resuming"):
        for now[0], fraction in enumerate([0.5, 0.5625, 0.25, 0.6875, 0.75]):
            report(fraction)
    assert re.search(r"75%.*0:00:0[34].* left", capsys.readouterr().err)


HOSTILE, SHOWN = "a\x1b[2J\r\x9b\u202eb", r"a\x1b[2J\r\x9b\u202eb"


def is_plain(text):
    return SHOWN in text and text.replace("\n", "").isprintable()


@pytest.mark.parametrize("full", [False, True])
def test_names_stay_text_in_a_table(full):
    named = {HOSTILE: "path:3"}, {HOSTILE: "zero"}, {HOSTILE: "step"}
    text = compare(*named, episodes=2, horizon=3, attack=True)[0].to_text(full=full)
    assert is_plain(text)
    assert text.count(SHOWN) == 4 + full  # title, disturbance, controller, its attack, and the note on that


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="no file there can have such a name")
@pytest.mark.parametrize(
    "line",
    [
        "bounds NAME.csv --no-attack --no-certify",
        "attack NAME.csv --controller zero --horizon 3 --iterations 1",
        "bounds missing/NAME.csv",
        "bounds missing/NAME.csv --traceback",
        "render path:3 --horizon 1 --out NAME.gif",
    ],
)
def test_names_stay_text_in_all_that_a_command_prints(line, command, write):
    write("from,to\n0,1\n1,2\n2,2\n", f"{HOSTILE}.csv")  # the loop gets a notice
    assert is_plain("".join(command(*(word.replace("NAME", HOSTILE) for word in line.split()))[1:]))


def test_names_stay_text_in_a_notice_an_error_and_the_bar(write, monkeypatch, capsys):
    with pytest.warns(Notice) as notices:
        load_network(write("from,to\nx,y\ny,z\nz,z\n", f"{HOSTILE}.csv"))
    assert is_plain(str(notices[0].message))
    with pytest.raises(ValueError, match="ZeroDivision") as caught:
        compare("path:3", {HOSTILE: lambda env: 1 / 0}, "step")
    assert is_plain(str(caught.value))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.show_progress("plain") as relabel:
        relabel(HOSTILE)
    assert SHOWN in capsys.readouterr().err


WITHOUT_JIT = """
import gymnasium as gym, numpy as np, dmac_gym
from dmac_gym.envs import ShieldAction
from dmac_gym.controllers import BASELINES
from dmac_gym.policies.names import SHIPPED

def play(env, source=None):
    policy = source and dmac_gym.load_policy(source, env)
    observation, state = env.reset(seed=0)[0], None
    for _ in range(3):
        action = np.full(env.action_space.shape, 0.1, np.float32)
        if policy:
            action, state = policy.predict(observation, state, deterministic=True)
        observation, reward, *_ = env.step(action)
    print(np.sum(reward))

for name in [name for name in gym.registry if name.startswith("dmac_gym/")]:
    play(gym.make(name))
    play(gym.make_vec(name, 2))
flaws = {"sensor_noise": 0.5, "delay": 1, "flow_limit": 0.5, "drift": 0.05}
for name in [*BASELINES, *(name for name, side in SHIPPED.items() if side == "controller")]:
    play(gym.make("dmac_gym/BufferNetwork-v0", network="tree:7", **flaws), name)
for name in ("learned-shielded", "mpc-pooled"):
    play(gym.make("dmac_gym/BufferNetwork-v0", network="tree:7"), name)
for pooled in (False, True):
    play(ShieldAction(gym.make("dmac_gym/BufferNetwork-v0", network="tree:7"), pooled=pooled))
"""


@pytest.mark.slow
def test_everything_steps_the_same_with_the_compiler_switched_off(capsys):
    exec(WITHOUT_JIT, {})
    compiled_rewards = list(map(float, capsys.readouterr().out.split()))
    rewards = list(
        map(float, run_python(WITHOUT_JIT, NUMBA_DISABLE_JIT="1", PYTHONWARNINGS="error::RuntimeWarning"))
    )
    assert len(rewards) > 20
    assert rewards == pytest.approx(compiled_rewards, rel=1e-3)


@pytest.mark.parametrize(
    "work",
    [
        lambda: gym.make("dmac_gym/Mixed-v0", horizon=10**7),
        lambda: gym.make("dmac_gym/Noise-v0", horizon=10**7),
        lambda: gym.make("dmac_gym/Mixed-v1", horizon=10**7),
        lambda: gym.make("dmac_gym/BufferNetwork-v0", disturbance=["step", "sine"], horizon=10**7),
        lambda: gym.make_vec("dmac_gym/BufferNetwork-v0", 10**6),
        lambda: gym.make_vec("dmac_gym/BufferNetwork-v0", 10**4, delay=1000),
        lambda: dmac_gym.compare("tree:31", "hindsight", "noise", horizon=10**7),
        lambda: dmac_gym.analysis.attack("tree:7", "zero", horizon=10**6),
    ],
)
def test_episodes_that_cannot_fit_in_memory_are_refused_before_they_are_allocated(work, monkeypatch):
    monkeypatch.setattr("dmac_gym._support.memory.usable_memory", lambda: 3e9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"needs about .* GB of memory, above the limit of 3\.00 GB"):
            work()
        assert tracemalloc.get_traced_memory()[1] < 2e9  # NumPy's zeros count here before they are touched
    finally:
        tracemalloc.stop()
