"""The one place where a user's file becomes text, and where its errors get its name."""

import gzip
import io
import math
import os
import re
import stat
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dmac_gym._support.checks import notify
from dmac_gym._support.storage import PathLike
from dmac_gym.networks import limits

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".edges", ".edgelist", ".el", ".ncol")
_PACKED = re.compile(r"(?i)\.(bz2|xz|lzma|zst|lz4|7z|rar|tar|tgz|(tar|np[yz]|zip)\.gz|(csv|tsv|txt)\.zip)$")
_UTFS = ("utf_8", "utf_16", "utf_32")
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
ENCODINGS = (*_UTFS, "cp1252")
_NOT_TEXT = "it may be damaged, packed or a workbook; save it as UTF-8 text"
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


def refuse_packed(path: PathLike) -> None:
    if found := _PACKED.search(os.fspath(path)):
        raise ValueError(f"{os.fspath(path)} is packed as {found[0]}, which is not read; unpack it first")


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
    return as_text(read_bytes(path), path)


def as_text(data: bytes, path: PathLike, encodings: Sequence[str] = ENCODINGS) -> str:
    text, encoding = _decode(data, encodings)
    if found := _CONTROL_CHARACTER.search(text):
        line = 1 + text.count("\n", 0, found.start())
        raise ValueError(f"line {line}: {found[0]!r} is not text; {_NOT_TEXT}")
    if not encoding.startswith("utf") and len(encodings) > 1:
        line, content = next((k, row) for k, row in enumerate(text.split("\n"), 1) if not row.isascii())
        word = next((word for word in re.split("[,;|\t ]", content) if not word.isascii()), content)
        notify(
            f"{path}: the file is not UTF-8, so it is read as Windows-1252, where line {line} has "
            f"{word!r:.60}; if that is wrong, save it as UTF-8"
        )
    return text


def read_loose_text(path: PathLike) -> tuple[str, str]:
    """The text and its encoding, for a format whose comments may be in any code page.

    Latin-1 takes any bytes. Encoding the parts that matter gives their bytes back, for `as_text`.
    """
    return _decode(read_bytes(path), (*_UTFS, "latin_1"))


def _decode(data: bytes, encodings: Sequence[str]) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    # Labels look like no language, so judging samples of them would garble some sound UTF-8. With empty
    # samples, the encoding is that of a byte-order mark, or else the first in which all bytes are valid.
    # Only the wide encodings have zero bytes in their text, and samples tell their byte order.
    allowed, sampled = (_WIDE, 512) if b"\0" in data[:200] else ([*encodings], 0)
    found = from_bytes(
        data,
        steps=1,
        chunk_size=sampled,
        threshold=math.inf,
        cp_isolation=allowed,
        preemptive_behaviour=False,
    ).best()
    if found is None:
        raise ValueError(f"it cannot be read as {', '.join(encodings)}; {_NOT_TEXT}")
    text = str(found).removeprefix("ï»¿").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
    if not text or text.isspace():
        raise ValueError("the file is empty; check that it was saved")
    return text, found.encoding
