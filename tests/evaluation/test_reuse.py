"""A stored figure is reused while it holds, and never after."""

import json
import re
import runpy
import shutil
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numba
import numpy as np
import pytest
from dense import Linear, hinf_law
from processes import run_python

from dmac_gym import Scenario, benchmark, compare, load_network, replay
from dmac_gym._support.checks import Notice
from dmac_gym.evaluation import loaded_code, provenance
from dmac_gym.evaluation.benchmark import suite

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")]
STORED = Path(__file__).parents[1] / "stored"
WITH_GAIN, WITHOUT = "0.690", "0.405"  # the scores of gains of 0.2 and 0


class Downhill:
    def __init__(self, gain):
        self.gain = gain

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.gain * observation[..., 92::5], None


PROJECT = """
import functools, importlib, os, sys
import dmac_gym
import settings
from bare import inner

class Policy:
    def __init__(self, gain): self.gain = gain
    def predict(self, seen, **_): return self.gain * seen[..., 92::5], None

@functools.cache
def cached():
    import helper
    return helper.GAIN

def as_argument(env, seed, module): return Policy(getattr(module, "GA" + "IN"))
METHODS = {
    "argument": functools.partial(as_argument, module=settings),
    "imported": lambda env, seed: Policy(importlib.import_module("la" + "te").GAIN),
    "namespace": lambda env, seed: Policy(inner.GAIN),
    "cached": lambda env, seed: Policy(cached()),
    "variable": lambda env, seed: Policy(float(os.environ["GAIN"])),
    "flag": lambda env, seed: Policy(float(sys.argv[1])),
}
if __name__ == "__main__":
    result = dmac_gym.benchmark(train=METHODS[os.getenv("METHOD")], tasks="Mixed-v1", out="out")
    print(f"{result.score:.3f}", "Reused from the folder" in str(result))
"""
FILES = {
    "argument": "settings.py",
    "imported": "late.py",
    "namespace": "bare/inner.py",
    "cached": "helper.py",
}
METHODS = [*FILES, "variable", "flag"]
# Python takes seconds to import the libraries, so each project runs in a fork of a process that has them.
EACH_PROJECT = """
import multiprocessing, os, runpy, sys
import dmac_gym
from dmac_gym.evaluation.benchmark import report

def run(method, gain):
    os.chdir(method)
    given = {"variable": "0.2", "flag": "0.2", method: gain}
    os.environ.update(METHOD=method, GAIN=given["variable"])
    sys.path[0], sys.argv = os.getcwd(), ["main.py", given["flag"]]
    runpy.run_path("main.py", run_name="__main__")

report.write_report = lambda *_: None
dmac_gym.benchmark(train=lambda env, seed: "zero", tasks="Mixed-v1")
for method in sys.argv[2:]:
    child = multiprocessing.get_context("fork").Process(target=run, args=(method, sys.argv[1]))
    child.start(), child.join()
    assert child.exitcode == 0, method
"""


def test_an_edit_trains_again_wherever_the_gain_is(tmp_path):
    projects = tmp_path / "my-packages"
    for method in METHODS:
        (projects / method / "bare").mkdir(parents=True)
        (projects / method / "main.py").write_text(PROJECT)
        for name in FILES.values():
            (projects / method / name).write_text("GAIN = 0.2")

    def run(gain):
        words = run_python(["-c", EACH_PROJECT, gain, *METHODS], projects)
        return {method: words[2 * k : 2 * k + 2] for k, method in enumerate(METHODS)}

    assert run("0.2") == {method: [WITH_GAIN, "False"] for method in METHODS}
    assert run("0.2") == {method: [WITH_GAIN, "True"] for method in METHODS}
    for method, name in FILES.items():
        (projects / method / name).write_text("GAIN = 0")
    assert run("0") == {method: [WITHOUT, "False"] for method in METHODS}


def test_a_finished_seed_is_trained_again_only_if_something_changed_or_it_is_asked_for(tmp_path):
    log, options = tmp_path / "calls.txt", {"gain": 0.1}
    log.touch()

    def learn(env, seed):
        log.write_text(f"{log.read_text()}{seed}")
        if log.read_text() == "01":
            raise KeyboardInterrupt
        return Downhill(options["gain"] * (seed + 1))

    run = partial(benchmark, train=learn, tasks="Mixed-v1", seeds=2, out=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run()
    first = run()
    assert log.read_text() == "011"
    assert "Reused from the folder, for learn: Mixed-v1, seed 0." in str(first)
    options["gain"] = 0.2
    assert (run(resume=True).score, log.read_text()) == (first.score, "011")
    with pytest.warns(Notice, match="a value that it holds has changed.*resume=True"):
        assert (run(seeds=1).score, log.read_text()) == (first.matrix[1, 0], "0110")
    assert "Reused" not in str(run(seeds=1, resume=False))
    assert log.read_text() == "01100"


def test_a_training_that_goes_on_from_its_last_call_is_not_taken_for_that_one(tmp_path):
    model = Downhill(-0.2)

    def learn(env, seed):
        model.gain += 0.2
        return model

    scores = [benchmark(train=learn, tasks="Mixed-v1", out=tmp_path).score for _ in range(2)]
    assert [f"{score:.3f}" for score in scores] == [WITHOUT, WITH_GAIN]


def test_what_cannot_be_serialised_trains_again_unless_that_is_not_wanted(tmp_path):
    gains, lock = (gain for gain in (0.2, 0)), threading.Lock()
    run = partial(benchmark, train=lambda *_: lock and Downhill(next(gains)), tasks="Mixed-v1", out=tmp_path)
    assert f"{run().score:.3f}" == WITH_GAIN
    with pytest.warns(Notice, match=r"cannot be serialised \(cannot pickle.*resume=True"):
        assert f"{run().score:.3f}" == WITHOUT
    assert run(resume=True).yours.reused


def test_a_call_reads_each_of_the_users_files_once_and_none_without_a_folder(tmp_path, monkeypatch):
    run = partial(benchmark, train=lambda env, seed: "zero", tasks=["Mixed-v1", "Delay-v1"], seeds=2)
    run(out=tmp_path)
    read, digest = [], provenance.file_digest
    monkeypatch.setattr(provenance, "file_digest", lambda path: read.append(path) or digest(path))
    run(out=tmp_path)
    assert read.count(__file__) == 1
    monkeypatch.setattr(loaded_code, "users_file", lambda *_: pytest.fail("it looked for the user's files"))
    assert not run().errors


NOTEBOOK = """
import abc, dataclasses, enum, functools, typing
import numba, numpy as np, pandas as pd, torch

STEPS, TABLE, KINDS = 100, np.ones((20, 100)), {"a", "b", "c", "d", "e"}
DTYPE, LABELS = torch.float32, pd.Series([1.0, 2.0], ["low", "high"])
WEIGHTS, SPARSE = torch.full((3,), 0.25), torch.eye(4).to_sparse() * 0.75
T = typing.TypeVar("T")
torch.manual_seed(11)

class Mode(enum.Enum):
    QUICK = 55

@dataclasses.dataclass
class Options(abc.ABC):
    mode: Mode = Mode.QUICK
    rate: float = 0.003
    kinds: frozenset = frozenset("abcdef")

class Net(torch.nn.Linear):
    _width = 8
    def __init__(self): super().__init__(2, 2)
    @property
    def size(self): return 33 * self._width

@numba.njit
def compiled(x): return 77 * x

@functools.cache
def helper(rate=0.1): return [Net() for _ in range(STEPS)], TABLE, KINDS, compiled

NET, OPTIONS = Net(), Options()

@torch.no_grad()
def learn(env: T, seed, depth):
    held = helper(), DTYPE, LABELS, WEIGHTS, SPARSE, NET, OPTIONS, learn, seed in {"x", "y", "z"}
    return "zero"

learn.gain = 0.5
function = functools.partial(learn, depth=2)
"""
EDITS = ["100, 101,", "ones zeros", "20, 2,10,", '"e" "f"', "float32 float64", "low least", "0.25 0.26"]
EDITS += [
    "0.75 0.76",
    "11 12",
    "55 56",
    "0.003 0.004",
    "8 9",
    "33 34",
    "77 78",
    "0.1 0.2",
    "0.5 0.6",
    "h=2 h=3",
]
EACH_NOTEBOOK = """
import sys
import dmac_gym
from dmac_gym.evaluation.benchmark import report

report.write_report = lambda *_: None
for cells in sys.argv[1:]:
    exec(cells, names := {"__name__": "__main__"})
    print(bool(dmac_gym.benchmark(train=names["function"], tasks="Mixed-v1", out="out").yours.reused))
"""


def test_a_notebooks_function_is_known_by_its_code_and_values_in_any_process(tmp_path):
    pytest.importorskip("torch")
    assert run_python(["-c", EACH_NOTEBOOK, NOTEBOOK], tmp_path, PYTHONHASHSEED="1") == ["False"]
    cells = {"nothing": NOTEBOOK, "a note": f"# a note\nUNUSED = 1\n{NOTEBOOK}"}
    cells |= {each: NOTEBOOK.replace(*each.split()) for each in EDITS}
    reused = run_python(["-c", EACH_NOTEBOOK, *cells.values()], tmp_path, PYTHONHASHSEED="2")
    assert [name for name, each in zip(cells, reused, strict=True) if each == "True"] == ["nothing", "a note"]


def test_a_network_and_a_scenario_that_the_function_holds_are_not_changed_by_being_used(tmp_path):
    net = load_network("tree:7", candidates="slow")
    held = Scenario(net.candidates[:, 0], np.ones((100, 7)))

    def learn(env, seed):
        replay(net, "zero", held), hash(held)
        return "zero"

    runs = [benchmark(train=learn, tasks="Mixed-v1", out=tmp_path).yours.reused for _ in range(2)]
    assert [*map(len, runs)] == [0, 1]


def test_an_unchanged_script_is_reused_with_its_function_in_it_or_in_a_module(tmp_path):
    pytest.importorskip("torch")
    (tmp_path / "first.py").write_text(f"import second\n{NOTEBOOK}")
    (tmp_path / "second.py").write_text("import first")  # modules may import each other
    (tmp_path / "main.py").write_text(
        f"import dmac_gym, first\n{NOTEBOOK}\n"
        "train = {'here': function, 'there': lambda env, seed: first.function(env, seed)}\n"
        "result = dmac_gym.benchmark(train=train, tasks='Mixed-v1', out='out')\n"
        "print(*(len(result[name].reused) for name in train))"
    )
    runs = [run_python(["main.py"], tmp_path, PYTHONHASHSEED=seed) for seed in "12"]
    assert runs == [["0", "0"], ["1", "1"]]


def test_a_module_that_the_function_imports_counts_with_the_values_that_it_has_now(tmp_path, monkeypatch):
    (tmp_path / "knobs").mkdir()
    (tmp_path / "knobs" / "dials.py").write_text("GAIN = 0.2")
    monkeypatch.syspath_prepend(tmp_path)

    def learn(env, seed):
        from knobs import dials

        return Downhill(dials.GAIN)

    run = partial(benchmark, train=learn, tasks="Mixed-v1", out=tmp_path / "out")
    run(train=lambda *_: "zero")  # the file is older than this call, so it is known to be the code that runs
    assert [len(run().yours.reused) for _ in range(2)] == [0, 1]
    sys.modules["knobs.dials"].GAIN = 0
    with pytest.warns(Notice, match=r"the module knobs\.dials has changed"):
        assert f"{run().score:.3f}" == WITHOUT


def test_looking_for_the_users_files_runs_no_lazy_module(tmp_path):
    (tmp_path / "heavy.py").write_text("print('ran')")
    script = """
import contextlib, importlib.util, sys
import dmac_gym

with contextlib.suppress(ImportError):
    import torch  # its own import would run every lazy module
spec = importlib.util.find_spec("heavy")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["heavy"] = module = importlib.util.module_from_spec(spec)
spec.loader.exec_module(module)
dmac_gym.benchmark(train=lambda env, seed: "zero", tasks="Mixed-v1", out="out")
print("scored"), module.__doc__
"""
    assert run_python(script, tmp_path) == ["scored", "ran"]


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """A function whose gain is in a module that it imports as it runs; and a way to edit that."""
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "gains.py").write_text("GAIN = 0.2")

    def learn(env, seed):
        gain = __import__("ga" + "ins".strip()).GAIN
        return lambda seen: gain * seen[92::5]

    run = partial(benchmark, train=learn, tasks="Mixed-v1", out=tmp_path / "out")
    return run, lambda: (tmp_path / "gains.py").write_text("GAIN = 0")


def test_the_score_of_code_that_was_imported_before_its_edit_is_not_the_new_codes(edited):
    run, edit = edited
    run(), edit()
    with pytest.warns(Notice, match=r"gains\.py was edited after it was imported"):
        assert f"{run().score:.3f}" == WITH_GAIN
    del sys.modules["gains"]  # as a restart would
    assert f"{run().score:.3f}" == WITHOUT
    assert "Reused" in str(run())


def test_a_worker_that_has_older_code_is_refused(edited):
    run, edit = edited
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        assert f"{run(executor=worker).score:.3f}" == WITH_GAIN
        assert "Reused" in str(run(executor=worker))
        edit()
        with pytest.raises(RuntimeError, match=r"a worker's copy of .*gains\.py"):
            run(executor=worker)


def test_an_edit_during_a_run_does_not_stop_the_workers_that_have_the_callers_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edits_itself.py").write_text(
        "import pathlib\nSEEDS = []\ndef learn(env, seed):\n    SEEDS.append(seed)\n"
        "    pathlib.Path(__file__).write_text('# the next idea')\n    return 'damped'"
    )
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        result = benchmark(train="edits_itself:learn", tasks="Mixed-v1", seeds=2, executor=worker)
    assert result.score == pytest.approx(result["damped"].score)


def test_a_worker_that_imported_older_code_for_another_purpose_is_refused(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    code = "def learn(env, seed): return lambda seen: {} * seen[92::5]"
    (tmp_path / "mine.py").write_text(code.format(0.2))
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        worker.submit(exec, "import mine").result()
        (tmp_path / "mine.py").write_text(code.format(0))
        with pytest.raises(RuntimeError, match=r"a worker's copy of .*mine\.py"):
            benchmark(train="mine:learn", tasks="Mixed-v1", executor=worker)


@numba.njit
def doubled(gain):
    return 2 * gain


def test_an_unchanged_call_is_reused_with_a_compiled_helper_and_a_failed_transfer(tmp_path, monkeypatch):
    monkeypatch.setattr(suite, "TRANSFER_NETWORKS", ("path:3",))
    run = partial(benchmark, tasks="Mixed-v1", out=tmp_path, transfer=True)
    first, again = (run(train=lambda env, seed: Downhill(doubled(0.1))) for _ in range(2))
    assert (first.yours.reused, again.yours.reused) == ([], ["Mixed-v1, seed 0"])
    assert again.errors == first.errors != {}


def test_a_trainings_attack_is_reused_only_by_the_version_that_made_it(tmp_path, monkeypatch):
    found = {"gain": 30.0, "energy": 1.0}
    monkeypatch.setattr(suite.WorstGain, "run", lambda *_: dict(found))
    monkeypatch.setattr(suite, "MAX_NODES", 0)  # no attack on the score
    run = partial(benchmark, train=lambda *_: Downhill(0.2), tasks="Mixed-v1", attack=True, out=tmp_path)
    first, found["gain"] = run().worst_case, 40.0
    again = run().worst_case
    monkeypatch.setattr("dmac_gym.evaluation.trainings.__version__", "99")
    assert again == first == pytest.approx(run().worst_case * 30 / 40)


def test_a_training_that_moves_away_or_exits_loses_nothing(command, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "wanders.py").write_text(
        "import os, sys\ndef learn(env, seed):\n    os.chdir('elsewhere')\n"
        "    return sys.exit() if seed else 'damped'"
    )
    status, out, _ = command(
        *["benchmark", "--train", "wanders:learn", "--task", "Mixed-v1", "--seeds", "2", "--out", "out"]
    )
    assert (status, Path.cwd()) == (1, tmp_path)
    assert "training failed: SystemExit (wanders.py, line 4)" in " ".join(out.split())
    assert len([*(tmp_path / "out" / "trainings").iterdir()]) == 1
    assert not [*(tmp_path / "elsewhere").iterdir()]


def test_a_controller_whose_weights_file_changed_is_played_again(tmp_path):
    code = "import numpy as np\nK = np.load({!r})\ndef act(observation): return K @ observation[:, 0]"
    (tmp_path / "mine.py").write_text(code.format(str(tmp_path / "weights.npy")))
    law, results = hinf_law(load_network("tree:7"), 0.5 * np.ones(7)), []
    for gain in (1, 1, 0):
        np.save(tmp_path / "weights.npy", gain * law)
        mine = {"mine": runpy.run_path(tmp_path / "mine.py")["act"], "zero": "zero"}
        results.append(compare("tree:7", mine, "step", episodes=4, horizon=9, attack=True, out=tmp_path))
    assert [result.reused for result in results] == [[], ["mine", "zero"], ["zero"]]
    assert "Reused from the folder: figures of mine, zero." in str(results[1])
    assert results[0].to_json() == results[1].to_json()
    assert results[2].rows[0].mean_cost == results[2].rows[1].mean_cost != results[0].rows[0].mean_cost
    assert results[2].attacks[0].gain == pytest.approx(results[2].attacks[1].gain, rel=0.01)


def test_a_reused_controller_plays_only_the_episodes_that_vouch_for_it(tmp_path):
    class Counted(Linear):
        steps = 0

        def predict(self, observation, **_):
            self.steps += len(observation)
            return super().predict(observation)

    policy = Counted(np.eye(6, 7) / 10)
    first = benchmark(policy, tasks="Mixed-v1", out=tmp_path)
    policy.steps = 0
    assert (benchmark(policy, tasks="Mixed-v1", out=tmp_path).score, policy.steps) == (first.score, 600)
    policy.K = 0 * policy.K
    assert f"{benchmark(policy, tasks='Mixed-v1', out=tmp_path).score:.3f}" == WITHOUT


def test_an_earlier_versions_training_is_kept_and_reused_when_that_is_asked_for(tmp_path):
    out = shutil.copytree(STORED / "benchmark-1-trained", tmp_path / "out")
    work = {path: path.read_bytes() for path in out.glob("*/**/*.*")}
    (then,) = (row for row in json.loads((out / "benchmark.json").read_text())["rows"] if row["yours"])
    run = partial(benchmark, train=lambda env, seed: "zero", tasks="Delay-v1", out=out)
    resumed = run(resume=True)
    assert (resumed.score, resumed.models.name) == (pytest.approx(then["score"]), "b92d8f60")
    with pytest.warns(Notice, match=re.escape("an earlier version of dmac-gym did not record")):
        fresh = run()
    assert fresh.score == pytest.approx(fresh["zero"].score)
    assert len(work) == 2 and work == {path: path.read_bytes() for path in work}
