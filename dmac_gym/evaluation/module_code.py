"""Identifies the code that a user's module runs, so that an edit never meets old cells."""

import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

_code_at_import: dict[str, dict[Path, str]] = {}  # by module, its files' digests


def running_code(module: str, *, just_imported: bool) -> dict[Path, str] | None:
    """Its files' digests; or None if it may be running other code than they now hold."""
    if just_imported:
        _code_at_import[module] = _read_code(_files_beside(module))
    code = _code_at_import.get(module)
    return code if code and (just_imported or code == _read_code(code)) else None


def _files_beside(module: str) -> list[Path]:
    """The loaded code of the module's own package, and of the user's other modules in its folder."""
    loaded = {name: each for name, each in list(sys.modules.items()) if isinstance(each, ModuleType)}
    files = {name: file for name, each in loaded.items() if (file := vars(each).get("__file__"))}
    if not (own := files.get(module)):
        return []
    root = Path(own).parents[module.count(".") + own.endswith("__init__.py")]
    packaged = {file for name, file in files.items() if name.partition(".")[0] == module.partition(".")[0]}
    users = {file for file in files.values() if "site-packages" not in file}
    near = {file for file in users if Path(file).is_relative_to(root)}
    return sorted(set(map(Path, packaged | near)))


def _read_code(files: Iterable[Path]) -> dict[Path, str]:
    return {file: hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()}
