import gc
import sys

import pytest
from hypothesis import settings

from dmac_gym.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A docstring takes no decorator, so those that train are marked here."""
    for item in items:
        if item.name.startswith("dmac_gym.learning.runs."):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """The imported libraries stay to the end, and searching them for garbage takes seconds."""
    gc.freeze()


@pytest.fixture(autouse=True)
def torch_on_one_thread():
    """The tests' models are so small that further threads only wait, and on a busy machine for long."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `dmac-gym` in an empty folder. Returns its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def write(content, name="pipes.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture(autouse=True)
def forget_temporary_modules(tmp_path_factory):
    """A module that one test wrote and imported must not count as the next test's code."""
    before = set(sys.modules)
    yield
    for name in sys.modules.keys() - before:
        if str(tmp_path_factory.getbasetemp()) in str(
            getattr(sys.modules[name], "__dict__", {}).get("__file__")
        ):
            del sys.modules[name]
