"""The one place where a text file, an array or a frame is split into rows and fields."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from statistics import mode
from typing import Any, Self, TypeAlias

from dmac_gym._support.checks import notify
from dmac_gym._support.storage import PathLike
from dmac_gym.networks.text import read_text, suffix_of

Row: TypeAlias = tuple[int, list[str]]  # a line number, and trimmed fields of which at least one is filled
Places: TypeAlias = tuple[int, int]  # the columns of an edge list's two ends, counted from 0
Names: TypeAlias = tuple[str, str]  # the headings of those columns

HEAD_ROWS = 100  # a table's layout is judged from its first rows, wherever that is enough
TOTALS = r"(?:Grand )?(?:Totals?|Sum|All)"  # what spreadsheets and pandas call a row or column of sums
# As in #DIV/0! and #NAME?, in any language. A field that is too narrow for its number is copied as ####.
SPREADSHEET_ERROR = re.compile(r"#(?:N/[ADB]|NV|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я./0_]+[!?]|#{2,})|Err:\d{3}")
NO_NUMBER = re.compile(r"n/?a|<na>|nan|null|none|-?inf|[-?]", re.IGNORECASE)
_TOTALS_ROW = re.compile(rf'[\s,;|"]*({TOTALS}):?"?[\s,;|][-+\s,;|".\d]*', re.IGNORECASE)
_SEPARATORS = "\t;,|"
# Comments start with //, SWMM's ;; or Markdown's ```, or with # or % and a space, as "#2" may be a label.
_COMMENT = re.compile(r"(?m)^[ \t]*(?:(?!#{3,}[,;\t]-?\d)[#%](?![^\s#%])|//|```|;;(?!.*;))(.*)")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?$', re.MULTILINE | re.IGNORECASE)  # as Excel reads it
# networkx writes the nodes of a grid as (0, 1) and an edge's attributes as {'a': 1, 'b': 2}, without quotes.
_TUPLE = r"\((?=[^()\n]*[,(])(?:[^()\n\"]|\([^()\n\"]*\))*\)"
_UNQUOTED = re.compile(rf""""[^"]*"|(?<![^,\n])({_TUPLE}|\{{'[^\n"]*\}})(?![^,\n])""")
# A field is quoted text, a tuple, attributes or a comment that run to the end of the line, or a word.
_SPACED_FIELD = re.compile(rf""""([^"]*)"(?!\S)|({_TUPLE})(?!\S)|(\{{(?:\}}|'.*))|#(?:\s.*|$)|(\S+)""")


@dataclass(frozen=True)
class Table:
    """Rows of text fields. To save memory only the first rows, `head`, are held; `split` gives all."""

    origin: str  # what messages call the table
    head: list[Row]
    split: Callable[[], Iterator[Row]]
    width: int  # how many fields most rows have
    spaced: bool = False  # fields are separated by spaces
    has_header: bool = False  # the first row is known to be a header, as in a frame
    remark: Sequence[str] = ()  # the fields of the comment above the first row, where NumPy puts a header

    @classmethod
    def of(cls, origin: str, split: Callable[[], Iterator[Row]]) -> Self:
        if not (head := list(islice(split(), HEAD_ROWS))):
            raise ValueError("it has only comments and empty rows; check that it was saved")
        return cls(origin, head, split, mode(len(fields) for _, fields in reversed(head)))

    def rows(self, start: int) -> Iterator[Row]:
        return chain(self.head[start:], islice(self.split(), HEAD_ROWS, None))

    def report(self, message: str) -> None:
        notify(f"{self.origin}: {message}")


def n_filled(fields: Sequence[str]) -> int:
    return sum(map(bool, fields))


def first_filled(fields: Iterable[str]) -> int:
    return next(k for k, field in enumerate(fields) if field)


def split_array(array: Any, origin: str) -> Table:
    return Table.of(origin, lambda: _as_text(row.tolist() for row in array))


def split_frame(frame: Any, origin: str, places: Places | None) -> tuple[Table, Places | None]:
    """The frame as a table whose first column is its index, and `places` moved to match."""
    if frame.empty:
        raise ValueError("it is empty; give it edges")
    if frame.index.nlevels > 1:  # OSMnx keeps the ends there
        frame = frame.reset_index(allow_duplicates=True)
    names = list(frame.columns)
    if places:
        source, target = map(names.index, places) if {*places} <= {*names} else places
        if max(source, target) >= len(names):
            raise ValueError(f"columns={places} is past its {len(names)} columns; count them from 0")
        places = source + 1, target + 1
    header = ["" if frame.index.name is None else frame.index.name, *names]
    fields = frame.astype(object).where(frame.notna(), "")
    table = Table.of(origin, lambda: _as_text(chain([header], fields.itertuples(name=None))))
    return replace(table, has_header=True), places


def _as_text(rows: Iterable[Iterable[object]]) -> Iterator[Row]:
    for line, values in enumerate(rows, 1):
        fields = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v).strip() for v in values]
        if any(fields):
            yield line, fields


def split_file(path: PathLike) -> Table:
    """The file's rows, without comments, empty rows and a last row of totals."""
    commented = read_text(path)
    text = _without_totals(_COMMENT.sub("", commented), path)
    if declared := _SEPARATOR_LINE.match(text):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = _find_separator(text, is_csv=suffix_of(path) == ".csv")
    if separator == "," and ("(" in text or "{" in text):
        text = _UNQUOTED.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], text)
    split = _split_at_spaces if separator == " " else partial(_split_at, separator)
    table = replace(Table.of(os.fspath(path), partial(split, text)), spaced=separator == " ")
    line, first = table.head[0]
    if len(first) == table.width - 1 and re.match(r'\s*"[^\n]*"\n"', text):
        # R quotes its header and its row names, and gives those no heading.
        return replace(table, head=[(line, ["", *first]), *table.head[1:]])
    for comment in reversed(_COMMENT.findall("\n".join(commented.split("\n", line)[: line - 1]))):
        if re.search(r"\w", remark := re.sub(r"(?i) node\b", "", comment).strip()):
            return replace(table, remark=[field.strip() for field in remark.split(separator.strip() or None)])
    return table


def _without_totals(text: str, path: PathLike) -> str:
    start = text.rfind("\n", 0, len(text.rstrip())) + 1
    found = _TOTALS_ROW.fullmatch(text, start)
    if not (start and found) or re.search(rf"\b{found[1]}\b(?! [^\W\d])", text[:start]):  # a node's name
        return text
    line = text.count("\n", 0, start) + 1
    notify(f"{path}: line {line} is skipped as a row of totals; if {found[1]!r} is a node, rename it")
    return text[:start]


def _find_separator(text: str, *, is_csv: bool) -> str:
    # In a .csv file, "Tank 1,2" is two labels. In any other, it is a label and a number.
    gap = r"[;\t|]" if is_csv else r"[;\t| ]"
    not_separating = re.compile(
        rf'"[^"]*"|{_TUPLE}|\s\{{\'.*|(?<={gap}) ?[+-]?[0-9.]+,[0-9eE+-]+(?= ?(?:{gap}|$))'
    )
    sample = list(islice(re.finditer(r"(\S.{0,2000}).*", text), HEAD_ROWS))
    lines = [re.sub(r"\s*([,;])\s*", r"\1", not_separating.sub("_", line[1].strip())) for line in sample]
    counts = {separator: sum(separator in line for line in lines) for separator in _SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    # Titles have no separator and may outnumber a short table's rows, but the last line is never a title.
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
            fields = [field.strip() for field in raw]
            if any(fields):
                yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a cell does not end ({error}); close its quote") from None


def _split_at_spaces(text: str) -> Iterator[Row]:
    for line, content in enumerate(io.StringIO(text), 1):
        if '"' in content or "{" in content or "#" in content or "(" in content:
            found = _SPACED_FIELD.finditer(content)
            fields = [match[match.lastindex].strip() for match in found if match.lastindex]
        else:
            fields = content.split()
        if any(fields):
            yield line, fields
