"""Another library may rename its private names in any release, so we use them in a few known places only."""

import ast
from pathlib import Path

import pytest

import dmac_gym

# Each of these has no public route, and falls back to a notice if the name is gone.
MARKED = {
    "_support/compiled.py": {"_cache"},
    "evaluation/workers.py": {"_result_queue", "_writer"},
    "policies/sb3_spaces.py": {"_last_obs", "_last_original_obs"},
}
DOCUMENTED = {"_replace", "_asdict", "_fields", "_exit"}  # of a named tuple, and of os
INTERNAL_MODULES = ("numba.core", "numba.np", "llvmlite", "numpy.core")
ROOT = Path(dmac_gym.__file__).parent
TREES = {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                yield name


def used(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr=name):
                yield name
            case ast.Call(ast.Name("getattr" | "setattr" | "hasattr"), [_, ast.Constant(name), *_]):
                yield name
            case ast.Subscript(ast.Call(ast.Name("vars")), ast.Constant(name)):
                yield name
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names):
                yield from (f"{module}.{alias.name}" for alias in names)


OURS = {name for tree in TREES.values() for name in defined(tree)}


def private_names(tree):
    return {
        name
        for name in set(used(tree)) - OURS - DOCUMENTED
        if name.startswith(INTERNAL_MODULES)
        or (
            not name.startswith("dmac_gym")
            and any(part.startswith("_") and not part.endswith("__") for part in name.split("."))
        )
    }


def test_other_libraries_private_names_are_in_the_marked_places_only():
    assert {file: names for file, tree in TREES.items() if (names := private_names(tree))} == MARKED


@pytest.mark.parametrize(
    "code",
    [
        "from numba.core import config",
        "from numpy.random import _pickle",
        "import scipy._lib",
        "pool._processes.values()",
        "getattr(model, '_last_obs', None)",
        "vars(env)['_saved_kwargs'] = {}",
    ],
)
def test_each_way_to_reach_one_is_seen(code):
    assert private_names(ast.parse(code))
