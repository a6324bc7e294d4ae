"""What a training depends on: the user's files, and the function with all that it holds.

Files are recorded whole, by `loaded_code`. The function is serialised too, which covers what is in no file,
such as a notebook's classes, or a rate that a loop sets.
"""

import hashlib
import io
import os
import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import cloudpickle
from numba.extending import is_jitted

from dmac_gym.evaluation.loaded_code import LoadedCode, file_digest, loaded_code, names_in, users_file

FUNCTION = "the function or a value that it holds"
_FAILED = "cannot be serialised"
# Python keeps these in a class or a module for its own use, and they vary between runs.
_BOOKKEEPING = {"__builtins__", "__cached__", "__firstlineno__", "__loader__", "__path__", "__slotnames__"}
_BOOKKEEPING |= {"__spec__", "__warningregistry__", "_abc_impl"}
_CachedFunction = type(cache(len))


class Provenance:
    """What a training function depends on, as it was in the caller's process before any training."""

    def __init__(self, function: Any) -> None:
        # The function's own package counts as the user's, even if it is installed.
        self.package = str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]
        self._words: set[str] = set()  # the names and the strings in its code
        self.values = {} if function is None else _digests({FUNCTION: function}, self._words, self.package)
        self._environment = {name: _hash(text) for name, text in os.environ.items()}
        # The arguments of a notebook's kernel, or of the dmac-gym command, are not meant for the function.
        reads_arguments = self._words & {"argv", "parse_args", "parse_known_args"}
        if self.values and (reads_arguments or users_file(sys.modules.get("__main__"))):
            self.values["the command line"] = _hash(sys.argv[1:])
        self._files: dict[str, tuple[str, list[str]]] = {}

    def record(self, code: LoadedCode) -> dict[str, Any]:
        """The record to store with a training whose process had loaded `code`."""
        code = code | loaded_code(self.package)
        files = {each.path: each.digest for each in code.values()}
        unsure = [each.path for each in code.values() if not each.sure]
        imported = _digests({}, set(self._words), self.package)
        return {"files": files, "values": self._values(files), "imported": imported, "unsure": unsure}

    def difference(self, record: Mapping[str, Any] | None) -> str | None:
        """Why the training with this record is not known to be the one that would run now."""
        if not record or FUNCTION not in record["values"]:
            return "an earlier version of dmac-gym did not record all that it depends on"
        for path, digest in record["files"].items():
            if self._read(path)[0] != digest:
                return f"{path} has changed"
        then, now = record["values"], self._values(record["files"])
        for name in now | then:
            if now.get(name, "").startswith(_FAILED):
                return f"{name} {now[name]}"
            # A module that the training imported is still loaded at the next call, which is no change.
            if now.get(name) != then.get(name, record["imported"].get(name)):
                return f"{name} has changed"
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
        named = self._words.union(*(self._read(path)[1] for path in files)) & self._environment.keys()
        return {f"the environment variable {name}": self._environment[name] for name in named} | self.values


def _digests(values: dict[str, Any], words: set[str], package: str) -> dict[str, str]:
    """Digests of `values` and of the user's modules that they may import. `words` gains their names."""
    users = {name for name, file in loaded_code(package).items() if file.path.endswith(".py")}
    found: dict[str, str] = {}
    with ExitStack() as registered:
        # Only the name matters to cloudpickle, and asking a lazy module for its name would run it.
        for module in map(ModuleType, users - cloudpickle.list_registry_pickle_by_value()):
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        while True:
            named = [name for name in users if {name, name.rpartition(".")[2]} & words]
            values = values | {f"the module {name}": sys.modules[name] for name in named}
            if (name := next((name for name in values if name not in found), None)) is None:
                return found
            digest = hashlib.sha256()
            try:
                _SteadyPickler(SimpleNamespace(write=digest.update), users, words).dump(values[name])
                found[name] = digest.hexdigest()
            except Exception as error:  # pickling can raise anything
                found[name] = f"{_FAILED} ({error})"


class _SteadyPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Gives a fixed form to what cloudpickle writes differently in each run. Its output is never loaded."""

    def __init__(self, file: Any, users: set[str], words: set[str]) -> None:
        super().__init__(file)
        self._users, self._words = users, words

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str:  # a pickle would tell whether two equal strings are one object
            return value.encode(errors="surrogatepass")
        return (type(value), sorted(value, key=repr)) if type(value) in (set, frozenset) else None

    def reducer_override(self, value: Any) -> Any:
        kind, is_storage = type(value), names_in(sys.modules.get("torch")).get("is_storage")
        if kind is CodeType:  # where it stands in a file or a notebook does not matter
            self._words.update(value.co_names, (each for each in value.co_consts if isinstance(each, str)))
            return self.dispatch_table[kind](
                value.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
            )
        if issubclass(kind, ModuleType):
            name = names_in(value).get("__name__")
            state = _own(names_in(value)) if name in self._users or name not in sys.modules else name
        elif issubclass(kind, type) and super().reducer_override(value) is not NotImplemented:
            # A class that is written whole, and not as its name, would get a random id. The docstring that
            # Python makes for a dataclass shows its defaults, and a set's order varies.
            names = dict(vars(value)) | ({"__doc__": None} if is_dataclass(value) else {})
            state = value.__qualname__, value.__bases__, value.__module__ == "builtins" or _own(names)
        elif kind is TypeVar:  # likewise
            state = repr(value)
        elif is_jitted(value):  # likewise
            state = value.py_func, value.targetoptions, value.locals
        elif kind is _CachedFunction:  # it would be written as its name alone
            state = value.__wrapped__
        elif is_storage and is_storage(value):  # a tensor's data would be written with its address
            sys.modules["torch"].save(value, saved := io.BytesIO())
            state = saved.getvalue()
        else:
            return super().reducer_override(value)
        return tuple, (), (kind.__name__, state)  # as state, which may refer back to `value`


def _own(names: Mapping[str, Any]) -> dict[str, Any]:
    return {name: names[name] for name in sorted(names.keys() - _BOOKKEEPING)}


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
