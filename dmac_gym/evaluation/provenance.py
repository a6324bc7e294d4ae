"""Identifies a training function by what it runs, so that its figures are reused only while it is the same.

A lambda has no file of its own to digest, and an edit elsewhere in a script should not cost hours of
training. So this follows the function's bytecode to the values and the user's other code that it names.
"""

import dis
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

# A function may change what it names as it runs, as when it appends to a log. That is no edit.
_began_as: dict[str, str] = {}


@contextmanager
def identified(function: Any) -> Iterator[str]:
    """The identity of a function that is run inside."""
    now = _digest(function, {})
    identity = _began_as.get(now, now)
    try:
        yield identity
    finally:
        _began_as[_digest(function, {})] = identity


def _digest(value: Any, seen: dict[Any, tuple[Any, str]], names: tuple[str, ...] = ()) -> str:
    """The same in every process. `names` are those that the code at hand uses, and so reads of a module."""
    key = id(value), names if isinstance(value, ModuleType) else ()
    if key not in seen:
        seen[key] = value, "itself"  # holding the value keeps its id from being used again
        seen[key] = value, hashlib.sha256(repr(_content(value, seen, names)).encode()).hexdigest()
    return seen[key][1]


def _content(value: Any, seen: dict[Any, tuple[Any, str]], names: tuple[str, ...]) -> Any:
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return value

    def of(*values: Any) -> list[str]:
        return [_digest(each, seen, names) for each in values]

    if isinstance(value, ModuleType | FunctionType | type):
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        users = module is None or module.__name__ == "__main__" or _is_users(vars(module).get("__file__"))
        if isinstance(value, FunctionType):
            codes = list(_codes(value.__code__))
            names = tuple(name for code in codes for name in code.co_names)
            held = []
            for cell in value.__closure__ or ():
                with suppress(ValueError):  # it is empty
                    held.append(cell.cell_contents)
            if not users:  # a library's decorator may hold the user's function
                return [value.__module__, value.__qualname__, *of(*held)]
            named = {name: value.__globals__[name] for name in names if name in value.__globals__}
            outside = [*_imported(codes, value.__module__ or "", {}).values(), *_settings(codes, names)]
            return of(value.__code__, value.__defaults__, value.__kwdefaults__, held, named, outside)
        if not users:
            return value.__name__
        if isinstance(value, ModuleType):
            return of({name: vars(value)[name] for name in names if name in vars(value)})
        return of(value.__bases__, {k: v for k, v in vars(value).items() if callable(v) or k[:2] != "__"})
    if isinstance(value, CodeType):
        return of(value.co_code, value.co_consts, value.co_names)
    if isinstance(value, staticmethod | classmethod | property):
        return of(value.fget if isinstance(value, property) else value.__func__)
    if isinstance(value, set | frozenset):
        return sorted(of(*value))
    if isinstance(value, list | tuple | Mapping):
        return of(*(value.items() if isinstance(value, Mapping) else value))
    try:
        if hasattr(value, "tolist"):  # an array or a tensor
            return value.tolist()
        return of(type(value), getattr(value, "__func__", None), value.__reduce_ex__(4)[:3])
    except Exception:  # a lock or an open file has no content
        return of(type(value), getattr(value, "__dict__", None))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _imported(codes: list[CodeType], module: str, files: dict[Path, bytes]) -> dict[Path, bytes]:
    """Add the user's modules and whole packages that `module`'s code imports as it runs, and theirs."""
    for code in codes:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, step in zip(steps, steps[2:], strict=False):  # an import's level is loaded two steps ahead
            if step.opname == "IMPORT_NAME":
                package = (module if level.argval else step.argval).partition(".")[0]
                for file in _files_of(package):
                    if file not in files:
                        with suppress(OSError, SyntaxError, ValueError):
                            files[file] = file.read_bytes()
                            _imported(list(_codes(compile(files[file], file, "exec"))), package, files)
    return files


def _files_of(package: str) -> list[Path]:
    """Its files, if it is the user's."""
    with suppress(ImportError, ValueError):
        if spec := find_spec(package):
            if (folders := spec.submodule_search_locations) is None:
                return [Path(str(spec.origin))] if _is_users(spec.origin) else []
            own = [Path(folder) for folder in folders if _is_users(str(Path(folder, "__init__.py")))]
            return sorted(file for folder in own for file in folder.rglob("*.py"))
    return []


def _settings(codes: list[CodeType], names: tuple[str, ...]) -> list[Any]:
    """The command line and the environment's variables, where the code reads them."""
    settings: list[Any] = sys.argv[1:] if {"argv", "parse_args", "parse_known_args"} & {*names} else []
    if {"environ", "getenv"} & {*names}:
        settings += [os.getenv(text) for code in codes for text in code.co_consts if isinstance(text, str)]
    return settings


def _is_users(file: str | None) -> bool:
    libraries = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1] / "_")[:-1])
    return bool(file and file.endswith(".py") and "-packages" not in file and not file.startswith(libraries))
