"""The one place where a user's file becomes text, and where its errors get its name."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dmac_gym._support.checks import notify
from dmac_gym._support.storage import PathLike
from dmac_gym.networks import limits

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".edges", ".edgelist", ".el", ".ncol")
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
    except MemoryError:  # the check before reading is only an estimate
        raise ValueError(f"{os.fspath(path)}: it does not fit in memory; use a smaller one") from None
    except ValueError as error:
        name, message = os.fspath(path), re.sub(r"\s*\n\s*", " ", str(error))
        raise ValueError(message if message.startswith(f"{name} ") else f"{name}: {message}") from None


def suffix_of(path: PathLike) -> str:
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    """The file's bytes, unpacked if they are gzip's."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on a name like ~$pipes.csv
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("this is a folder or a device; give the name of a file")
        limits.check_file_size(status.st_size)
        with file.open("rb") as packed, gzip.open(packed) as unpacked:
            stream = unpacked if packed.peek(2)[:2] == b"\x1f\x8b" else packed
            if count < 0:
                _check_size(stream, suffix_of(path))
                stream.seek(0)
            return stream.read(count)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip data is damaged ({error}); fetch or pack the file again") from None
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"there is no file {os.fspath(path)!r}; check its name and folder") from None
    except OSError as error:
        raise ValueError(f"cannot open it ({error.strerror}); check its name and permissions") from None


def _check_size(stream: io.BufferedIOBase, suffix: str) -> None:
    """Count the bytes and a table's lines piece by piece, without holding them."""
    n_bytes = n_rows = 0
    while piece := stream.read(2**20):
        if (n_bytes := n_bytes + len(piece)) > limits.MAX_FILE_BYTES:
            raise ValueError(
                f"unpacked, it is above the limit of {limits.MAX_FILE_BYTES:,} bytes; use a smaller network"
            )
        if suffix in TABLE_SUFFIXES:
            n_rows += piece.count(b"\n") or piece.count(b"\r")
    limits.check_reading(suffix, n_bytes, n_rows)


def read_text(path: PathLike) -> str:
    """The file's text, without byte-order marks and with `\\n` for every kind of line end."""
    text = _plain_lines(_decode(read_bytes(path), path))
    refuse_control_characters(text)
    return text


def read_loose_text(path: PathLike) -> str:
    """Like `read_text`, but bytes that are not UTF-8 pass through. Put the labels through `recode`."""
    data = read_bytes(path)
    if _marked_encoding(data.rstrip(b"\0")) in (None, "utf-8"):
        return _plain_lines(data.decode(errors="surrogateescape"))
    return _plain_lines(_decode(data, path))


def recode(labels: Sequence[str], origin: str) -> Sequence[str]:
    """Labels from `read_loose_text`, as Windows-1252 if they are not UTF-8."""
    if not (odd := [k for k, label in enumerate(labels) if re.search("[\udc80-\udcff]", label)]):
        return labels
    raw = [label.encode(errors="surrogateescape") for label in labels]
    try:
        labels = [label.decode("cp1252") for label in raw]
    except UnicodeDecodeError:  # Latin-1 also has the five bytes that Windows-1252 lacks
        labels = [label.decode("latin-1") for label in raw]
    notify(
        f"{origin}: the labels are not UTF-8, and are read as Windows-1252, as in {labels[odd[0]]!r:.60}; "
        "if that is wrong, save the file as UTF-8"
    )
    return labels


def refuse_control_characters(text: str, first_line: int = 1) -> None:
    if found := _CONTROL_CHARACTER.search(text):
        line = first_line + text.count("\n", 0, found.start())
        raise ValueError(
            f"line {line}: {found[0]!r} is not text, so the file is damaged, compressed or a workbook; "
            "save it as plain text"
        )


def _plain_lines(text: str) -> str:
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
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
    """Whether half of what is not ASCII is valid UTF-8, which Windows-1252 text seldom is by chance."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return 2 * text.count("\ufffd") <= beyond_ascii


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 with no byte-order mark is known by the zero byte in each of its ASCII characters.
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if abs(even - odd) > len(data[:200]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _XML_ENCODING.match(data)
    # Editors leave a declared "UTF-8" or "UTF-16" in place, whatever they save the file as.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
