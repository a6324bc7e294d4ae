"""A pytest plugin for the tests of baselines/ and training/, whose scripts are in no package."""

import importlib
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch, tmp_path):
    """Imports a script by its path, and replaces the given constants, so that it has little to do."""

    def load(path, **constants):
        monkeypatch.syspath_prepend((ROOT / path).parent)
        module = importlib.import_module(Path(path).stem)
        for name, value in constants.items():
            monkeypatch.setattr(module, name, value)
        if "torch" in sys.modules:  # This setting would outlast the test.
            monkeypatch.setattr("torch.distributions.Distribution.set_default_validate_args", lambda _: None)
        return module

    monkeypatch.chdir(tmp_path)
    yield load
    folders = tuple(str(ROOT / name) for name in ("baselines", "examples", "training"))
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(folders):
            del sys.modules[name]


def rows_in(text):
    """The fields of each row of the Markdown tables in `text`, headers included, without their markup."""
    lines = [line[1:-1] for line in text.splitlines() if line.startswith("|") and "| --- |" not in line]
    return [[field.strip(" *\\").replace("`", "") for field in line.split("|")] for line in lines]


def place_of(page, name):
    """The text that a page of the docs has now under this marker."""
    _, text = (ROOT / page).read_text("utf-8").split(f"<!-- {name} -->")
    return text.partition("<!-- end -->")[0]


@pytest.fixture
def tables(script):
    """Collects the rows that a script reports, by their page and their marker, which must exist."""
    found = {}

    def report(text, page, name, publish):
        assert place_of(page, name) and not publish
        found[Path(page).stem, name] = rows_in(text)

    script("baselines/common.py", report=report)
    sys.path.remove(str(ROOT / "baselines"))  # Each script must find that folder for itself.
    return found


@pytest.fixture
def published():
    """Gives the rows of a table in the docs, each by its first field."""
    return lambda page, name: {first: rest for first, *rest in rows_in(place_of(page, name))}
