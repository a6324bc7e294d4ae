"""What every stored file shares: an atomic write and a format version."""

import errno
import json
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

if sys.platform != "win32":
    import fcntl

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once it is complete. Missing folders are made."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target.parent)
        with _partial_file(target) as file:
            yield file
    except OSError as error:
        # An error with no errno has its own message, and one about another folder is not ours. Both pass on.
        named = Path(str(error.filename or target))
        if error.errno is None or not (named.parent == target.parent or named in target.parents):
            raise
        kept = "the earlier file is kept whole" if os.path.isfile(target) else "no part of it is left"  # noqa: PTH113
        advice = "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "choose another place"
        raise type(error)(f"cannot write {path}: {error.strerror}; {kept}; {advice}") from None


@contextmanager
def _partial_file(target: Path) -> Iterator[BinaryIO]:
    """A temporary file that becomes `target`. It is locked, so that no process takes it for abandoned."""
    while True:
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        file = partial.open("xb")
        with suppress(OSError):  # a file system without locks
            _lock(file, wait=True)
        if partial.exists():  # another process may have removed it in the moment before the lock
            break
        file.close()
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@cache
def _remove_abandoned(folder: Path) -> None:
    """Delete the partial files that killed processes left. The cache makes this run once per folder."""
    for partial in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        with suppress(OSError):
            if sys.platform == "win32":  # which refuses to remove an open file
                partial.unlink()
            else:
                with partial.open("r+b") as file:
                    _lock(file, wait=False)
                    partial.unlink()


def _lock(file: BinaryIO, *, wait: bool) -> None:
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def make_folder(path: PathLike) -> Path:
    """Make an output folder now, so that a bad place is known before the work and not after it."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(f"cannot write in the folder {path}: {error.strerror}; choose another") from None
    return folder


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def json_line(record: dict[str, Any]) -> str:
    """Strict JSON on one line. JSON has no NaN or infinity, so those become null."""
    text = json.dumps(record)
    if "NaN" in text or "Infinity" in text:
        return json.dumps(json.loads(text, parse_constant=lambda _: None))
    return text


def check_format(path: PathLike, found: object, newest: int) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} is damaged: its format version is {found!r}; restore or remake the file")
    if found > newest:
        raise ValueError(
            f"{path} has format {found}, newer than format {newest} that this release reads; upgrade dmac-gym"
        )
