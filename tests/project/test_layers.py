"""Imports point one way, late ones and those for type checking too."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import dmac_gym

LAYERS = [
    *("_version", "_support", "networks", "theory", "game", "tasks", "controllers", "shields", "policies"),
    *("drawing", "envs", "attack", "analysis", "evaluation", "learning", "classic", "cli", "__main__"),
]
ROOT = Path(dmac_gym.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported_by(module):
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else node.module
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            # A name that is put together at run time counts as the folder that it begins with.
            name = ast.unparse(node.args[0]).lstrip("f'").partition("{")[0].rstrip(".'")
            if name != "dmac_gym":
                yield name


IMPORTS = {module: set(imported_by(module)) & FILES.keys() for module in FILES}


def layer(module):
    if module == "dmac_gym":
        return len(LAYERS)
    return LAYERS.index(module.split(".")[1])


def test_no_module_imports_a_later_layer():
    assert "dmac_gym.game.rules" in IMPORTS["dmac_gym.game.game"]
    assert [
        (user, used) for user in IMPORTS for used in sorted(IMPORTS[user]) if layer(used) > layer(user)
    ] == [
        ("dmac_gym.learning", "dmac_gym.classic.export"),
        ("dmac_gym.learning", "dmac_gym.classic.vec_env"),
    ]  # which offers two released names; all else reaches classic/ through the rows of tables


def test_there_is_no_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == FILES.keys()


def test_the_dynamics_know_nothing_of_gymnasium():
    users = {module for module in FILES if any(name.startswith("gymnasium") for name in imported_by(module))}
    assert not {module for module in users if re.match(r"dmac_gym.(networks|theory|game.dynamics)", module)}


def test_the_guessing_of_tables_has_one_way_in():
    tables = "dmac_gym.networks.readers.tables"
    used = {used for user in IMPORTS if not user.startswith(tables) for used in IMPORTS[user]}
    assert {module for module in used if module.startswith(tables)} == {tables}
