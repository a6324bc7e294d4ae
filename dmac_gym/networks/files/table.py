"""The one place where text is split into rows and cells."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

from dmac_gym._storage import PathLike
from dmac_gym.networks.files.text import read_text

Row: TypeAlias = tuple[int, list[str]]  # a line number, and trimmed cells of which at least one is filled

HEAD_ROWS = 100  # the layout of a table is judged from this many rows
_SEPARATORS = "\t;,|"
# "#2" may be a label, so a comment's mark stands alone.
_COMMENT = re.compile(r"^[ \t]*(?:[#%](?![^\s#%])|//).*", re.MULTILINE)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?$', re.MULTILINE | re.IGNORECASE)  # as Excel reads it
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
# Quoted text, networkx's {attributes} or a comment to the end of the line, or a word.
_SPACED_CELL = re.compile(r'"([^"]*)"(?!\S)|(\{(?:\}|\'.*))|#(?:\s.*|$)|(\S+)')


@dataclass(frozen=True)
class Table:
    head: list[Row]
    tail: Iterator[Row]  # the rest, which is read once and never held
    spaced: bool  # cells are separated by spaces

    def rows(self, start: int) -> Iterator[Row]:
        return chain(self.head[start:], self.tail)


def read_table(path: PathLike) -> Table:
    """The file's rows, without comments and empty rows."""
    text = _COMMENT.sub("", read_text(path))
    if declared := _SEPARATOR_LINE.match(text):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = _find_separator(text, is_csv=Path(path).suffix.lower() == ".csv")
    rows = _split_at_spaces(text) if separator == " " else _split_at(separator, text)
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise ValueError("the file has only comments and empty rows; check that it was saved")
    return Table(head, rows, spaced=separator == " ")


def number(cell: str) -> float | None:
    """The cell's value, with a decimal point or a decimal comma. None if it is not a number."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _find_separator(text: str, *, is_csv: bool) -> str:
    # In a .csv file, "Tank 1,2" is two labels. In any other, it is a label and a number.
    gap = r"[;\t|]" if is_csv else r"[;\t| ]"
    not_separating = re.compile(rf'"[^"]*"|\s\{{\'.*|(?<={gap}) ?[+-]?[0-9.]+,[0-9eE+-]+(?= ?(?:{gap}|$))')
    sample = list(islice(re.finditer(r"(\S.{0,2000}).*", text), HEAD_ROWS))
    lines = [re.sub(r"\s*([,;])\s*", r"\1", not_separating.sub("_", line[1].strip())) for line in sample]
    counts = {separator: sum(separator in line for line in lines) for separator in _SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    # Titles may outnumber the rows of a short table, but they never come last.
    if not counts[best] or (2 * counts[best] <= len(lines) and best not in lines[-1]):
        return " "
    if best == ";" and counts[","] == counts[";"] and "," in lines[-1]:
        line = text.count("\n", 0, sample[-1].start()) + 1
        raise ValueError(
            f"line {line}: either ';' or ',' could separate the cells of {sample[-1][0]!r:.60}; "
            "add a header, or make sep=; or sep=, the first line"
        )
    return best


def _split_at(separator: str, text: str) -> Iterator[Row]:
    # The empty line at the end comes back as an empty row, unless an open quote swallows it.
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=separator, skipinitialspace=True)
    last_line = text.count("\n") + 2
    line = 1
    try:
        for raw in reader:
            if raw and reader.line_num == last_line:
                raise csv.Error("the file ends inside it")
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a cell does not end ({error}); close its quote") from None


def _split_at_spaces(text: str) -> Iterator[Row]:
    for line, content in enumerate(io.StringIO(text), 1):
        if '"' in content or "{" in content or "#" in content:
            found = _SPACED_CELL.finditer(content)
            cells = [match[match.lastindex].strip() for match in found if match.lastindex]
        else:
            cells = content.split()
        if any(cells):
            yield line, cells
