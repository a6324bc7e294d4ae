"""What a training depends on besides its files: the values that its function captures or may read.

Files are recorded whole, by `loaded_code`. This covers what is in no file, such as a notebook's functions,
or a rate that a loop sets.
"""

import hashlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from dmac_gym.evaluation.loaded_code import LoadedCode, file_digest, loaded_code, users_file

WHOLE = "the function or its arguments"
# Each function's values before it ran, by its digest after. Appending to a log must not count as an edit.
_began_as: dict[str, dict[str, str]] = {}


@dataclass(frozen=True)
class Provenance:
    """What a training function depends on, as it was in the caller's process before any training."""

    package: str  # the function's own, which counts as the user's even if it is installed
    values: dict[str, str]  # a digest for each name
    words: set[str]  # the names and the strings in the function's code
    environment: dict[str, str]
    arguments: list[str]
    _files: dict[str, tuple[str, list[str]]] = field(default_factory=dict)

    def record(self, code: LoadedCode) -> dict[str, Any]:
        """The record to store with a training whose process had loaded `code`."""
        code = code | loaded_code(self.package)
        files = {each.path: each.digest for each in code.values()}
        unsure = [each.path for each in code.values() if not each.sure]
        return {"files": files, "values": self._values(files), "unsure": unsure}

    def difference(self, record: Mapping[str, Any]) -> str | None:
        """Why the training with this record is not known to be the one that would run now."""
        for path, digest in record["files"].items():
            if self._read(path)[0] != digest:
                return f"{path} has changed"
        then, now = record["values"], self._values(record["files"])
        if changed := [name for name in now | then if now.get(name) != then.get(name)]:
            return f"{' or '.join([name for name in changed if name != WHOLE][:2]) or WHOLE} has changed"
        for path in record["unsure"]:
            return f"{path} was written after the process that trained began, which may have run older code"
        return None

    def _read(self, path: str) -> tuple[str, list[str]]:
        """A file's digest and its quoted words. All the trainings of a call share one reading."""
        if path not in self._files:
            text = ""
            with suppress(OSError):
                text = Path(path).read_text("utf-8", "replace")
            self._files[path] = file_digest(path), re.findall(r"""(?<=["'])\w\w+(?=["'])""", text)
        return self._files[path]

    def _values(self, files: Mapping[str, str]) -> dict[str, str]:
        words = self.words.union(*(self._read(path)[1] for path in files))
        read = {
            f"the environment variable {name}": self.environment[name]
            for name in words & self.environment.keys()
        }
        # The arguments of a notebook's kernel, or of the dmac-gym command, are not meant for the function.
        if users_file(sys.modules.get("__main__")) or self.words & {"argv", "parse_args", "parse_known_args"}:
            read["the command line"] = repr(self.arguments)
        return {name: _hash(text) for name, text in read.items()} | self.values


@contextmanager
def provenance_of(function: Any) -> Iterator[Provenance]:
    """The provenance of a function that runs inside this block. Its changes to its own values are noted."""
    package = str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]
    now = Captured(function, package)
    values = _began_as.get(now.values[WHOLE], now.values)
    try:
        yield Provenance(package, values, now.words, dict(os.environ), sys.argv[1:])
    finally:
        _began_as[Captured(function, package).values[WHOLE]] = values


class Captured:
    """Digests of a function's code, and of the values that it names. They are the same in every process."""

    def __init__(self, function: Any, package: str) -> None:
        self.values: dict[str, str] = {}  # the innermost come first
        self.words: set[str] = set()
        self._seen: dict[int, tuple[Any, str]] = {}  # holding a value keeps its id from being used again
        self._package = package
        self.values[WHOLE] = self._digest(function)

    def _digest(self, value: Any) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, _hash(repr(self._content(value)))
        return self._seen[id(value)][1]

    def _each(self, *values: Any) -> list[str]:
        return [self._digest(each) for each in values]

    def _named(self, values: Mapping[str, Any], wording: str = "the value of {}") -> dict[str, str]:
        digests = {wording.format(name): self._digest(value) for name, value in sorted(values.items())}
        self.values |= digests
        return digests

    def _content(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bytes | int | float | complex):
            return value
        if isinstance(value, ModuleType | FunctionType | type):
            module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
            users = module is None or module.__name__ == "__main__" or users_file(module, self._package)
            if isinstance(value, FunctionType):
                return self._of_function(value, bool(users))
            if not users:
                return value.__name__
            own = {name: each for name, each in vars(value).items() if callable(each) or name[:2] != "__"}
            return self._named(own), self._each(*getattr(value, "__bases__", ()))
        if isinstance(value, CodeType):
            return self._each(value.co_code, value.co_consts, value.co_names)
        if isinstance(value, set | frozenset):
            return sorted(self._each(*value))
        if isinstance(value, list | tuple | Mapping):
            return self._each(*(value.items() if isinstance(value, Mapping) else value))
        try:
            for name in ("__wrapped__", "fget"):  # a cached, compiled or static function, or a property
                if hasattr(type(value), name) or name in getattr(value, "__dict__", ()):
                    return self._digest(getattr(value, name))
            if hasattr(value, "tolist"):  # an array or a tensor
                return (
                    value.tobytes()
                    if isinstance(value, np.ndarray) and value.dtype != object
                    else value.tolist()
                )
            reduced = value.__reduce_ex__(4)
            items = [list(each or ()) for each in reduced[3:5]]
            return self._each(type(value), getattr(value, "__func__", None), reduced[:3], items)
        except Exception:  # a lock or an open file has no content
            return self._each(type(value), getattr(value, "__dict__", None))

    def _of_function(self, function: FunctionType, users: bool) -> Any:
        code, held = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is empty
                held[name] = cell.cell_contents
        if not users:  # a library's decorator may hold the user's function
            return function.__module__, function.__qualname__, self._each(held)
        self.words |= (words := set(_words(code)))
        held |= {name: sys.modules[name] for name in words if users_file(sys.modules.get(name))}
        held |= {
            name: function.__globals__[name]
            for name in words & function.__globals__.keys()
            if name[:2] != "__"
        }
        written = {function.__name__: (code, function.__defaults__, function.__kwdefaults__)}
        return self._named(written, "the code of {}"), self._named(held)


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from (
            _words(constant) if isinstance(constant, CodeType) else [constant] * isinstance(constant, str)
        )


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]
