"""The one place where a user's file becomes text, and where its errors get its name."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dmac_gym._checks import notify
from dmac_gym._storage import PathLike
from dmac_gym.networks.limits import check_file_size

_MARKS = {  # UTF-32 first: its mark starts like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Make every `ValueError` start with the file's name, and keep it to one line."""
    try:
        yield
    except ValueError as error:
        name, message = os.fspath(path), re.sub(r"\s*\n\s*", " ", str(error))
        raise ValueError(message if message.startswith(f"{name} ") else f"{name}: {message}") from None


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    file = Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on a name like ~$pipes.csv
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("this is a folder or a device; give the name of a file")
        check_file_size(status.st_size)
        with file.open("rb") as stream:
            return stream.read(count)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"there is no file {os.fspath(path)!r}; check its name and folder") from None
    except OSError as error:
        raise ValueError(f"cannot open it ({error.strerror}); check its name and permissions") from None


def read_text(path: PathLike) -> str:
    """The file's text, without byte-order marks and with `\\n` for every kind of line end."""
    text = _decode(read_bytes(path), path).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
    if found := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(
            f"line {line}: {found[0]!r} is not text, so the file is damaged, compressed or a workbook; "
            "save it as plain text"
        )
    if not text or text.isspace():
        raise ValueError("the file is empty; check that it was saved")
    return text


def _decode(data: bytes, path: PathLike) -> str:
    marked = _marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except LookupError:
        raise ValueError(f"line 1: unknown encoding {marked!r}; save the file as UTF-8") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"line {line}: byte {data[error.start]:#04x} is not {(marked or 'utf-8').upper()}"
        start = error.start
    if not marked and not _is_damaged_utf8(data):
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            if not _CONTROL_CHARACTER.search(text):
                notify(
                    f"{path}: {problem}, so the file is read as Windows-1252, where it is {text[start]!r}; "
                    "if that is wrong, save it as UTF-8"
                )
            return text
    raise ValueError(f"{problem}; save the file as UTF-8 text")


def _is_damaged_utf8(data: bytes) -> bool:
    """Windows-1252 text seldom forms valid UTF-8 characters by chance."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return 2 * text.count("\ufffd") <= beyond_ascii


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in its zero bytes: separators, at least, are ASCII.
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if abs(even - odd) > len(data[:200]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _XML_ENCODING.match(data)
    # Editors leave a declared "UTF-8" or "UTF-16" in place, whatever they save the file as.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
