"""The user's source files that this process has loaded, and whether they still hold the code it runs."""

import hashlib
import os
import site
import sys
import sysconfig
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias


class LoadedFile(NamedTuple):
    path: str
    digest: str  # of the file, when its module was first seen here
    sure: bool  # the file was written before the module was loaded, so the digest is of the code that runs


LoadedCode: TypeAlias = dict[str, LoadedFile]  # by the module's name


def _process_start() -> float:
    with suppress(OSError, AttributeError):  # Linux only. Python takes over a tick to start, so round up.
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19]) + 1
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + ticks / os.sysconf("SC_CLK_TCK")
    psutil = sys.modules.get("psutil")  # the processes that live long, notebooks and Dask workers, have it
    return float(psutil.Process().create_time()) if psutil else time.time()


_last_look = _process_start()
_first_seen: dict[tuple[str, str], tuple[Any, LoadedFile]] = {}  # with the spec, which a reload replaces


def loaded_code(package: str = "") -> LoadedCode:
    """Every module from outside the standard library and the installed packages, and any of `package`."""
    global _last_look
    now, found = time.time(), {}
    for name, module in list(sys.modules.items()):
        if path := users_file(module, package):
            spec = names_in(module).get("__spec__")
            if (name, path) not in _first_seen or _first_seen[name, path][0] is not spec:
                digest, sure = file_digest(path), _written(path) < _last_look or is_installed(path)
                _first_seen[name, path] = spec, LoadedFile(path, digest, sure)
            found[name] = _first_seen[name, path][1]
    _last_look = now
    return found


def require_same_code(callers: LoadedCode) -> None:
    """Refuse to work if a module here differs from the caller's, as when it was imported before an edit."""
    for name, own in loaded_code().items():
        wanted = callers[name].digest if name in callers else file_digest(own.path)
        if own.digest != wanted and name not in ("__main__", "__mp_main__"):
            raise other_code_error(own.path)


def other_code_error(path: str) -> RuntimeError:
    return RuntimeError(
        f"a worker's copy of {path} is not the code that you run here, so its figures would be another "
        "program's; give every machine the same files, and restart the workers, and this program if it "
        "imported that file before you edited it"
    )


def names_in(module: object) -> dict[str, Any]:
    """As `vars`, which would run a module that is loaded lazily."""
    return object.__getattribute__(module, "__dict__") if issubclass(type(module), ModuleType) else {}


def users_file(module: object, package: str = "") -> str | None:
    facts = names_in(module)
    path, top = facts.get("__file__"), str(facts.get("__name__")).partition(".")[0]
    if not isinstance(path, str) or top == "dmac_gym" or not path.endswith((".py", ".so", ".pyd")):
        return None
    if top != package and is_installed(path):
        return None
    return str(Path(path).absolute()) if Path(path).is_file() else None  # some modules name a made-up file


@cache
def is_installed(path: str) -> bool:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")] + site.getsitepackages()
    inside = any(Path(path).is_relative_to(folder) for folder in folders if folder != sys.prefix)
    return inside or not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)


def file_digest(path: str) -> str:
    with suppress(OSError):
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return "missing"


def _written(path: str) -> float:
    status = Path(path).stat()
    return max(status.st_mtime, status.st_ctime)  # copying a file may preserve its mtime, but not its ctime
