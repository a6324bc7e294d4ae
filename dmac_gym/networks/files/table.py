"""The one place where text is split into rows and cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import Self, TypeAlias

from dmac_gym._checks import notify
from dmac_gym._storage import PathLike
from dmac_gym.networks.files.text import read_text, suffix_of

Row: TypeAlias = tuple[int, list[str]]  # a line number, and trimmed cells of which at least one is filled

HEAD_ROWS = 100  # the layout of a table is judged from this many rows, where they are enough
TOTALS = r"(?:Grand )?(?:Totals?|Sum|All)"  # what spreadsheets and pandas call a row or column of sums
_TOTALS_ROW = re.compile(rf'[\s,;|"]*({TOTALS}):?"?[\s,;|][-+\s,;|".\d]*', re.IGNORECASE)
_SEPARATORS = "\t;,|"
# "#2" may be a label, so a comment's mark stands alone. SWMM's is ";;". Markdown's fences count as comments.
_COMMENT = re.compile(r"^[ \t]*(?:[#%](?![^\s#%])|//|```|;;(?!.*;))(.*)", re.MULTILINE)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?$', re.MULTILINE | re.IGNORECASE)  # as Excel reads it
# networkx writes the nodes of a grid as (0, 1) and an edge's attributes as {'a': 1, 'b': 2}, without quotes.
_TUPLE = r"\((?=[^()\n]*[,(])(?:[^()\n\"]|\([^()\n\"]*\))*\)"
_UNQUOTED = re.compile(rf""""[^"]*"|(?<![^,\n])({_TUPLE}|\{{'[^\n"]*\}})(?![^,\n])""")
# Quoted text, a tuple, attributes or a comment to the end of the line, or a word.
_SPACED_CELL = re.compile(rf""""([^"]*)"(?!\S)|({_TUPLE})(?!\S)|(\{{(?:\}}|'.*))|#(?:\s.*|$)|(\S+)""")


@dataclass(frozen=True)
class Table:
    """Rows of text cells. Only the first are held; the rest are split anew for each reading."""

    head: list[Row]
    split: Callable[[], Iterator[Row]]
    width: int  # of most rows
    spaced: bool = False  # cells are separated by spaces
    has_header: bool = False  # the first row is known to be one
    remark: list[str] = field(default_factory=list)  # the cells of a comment above, where NumPy puts a header

    @classmethod
    def of(cls, split: Callable[[], Iterator[Row]]) -> Self:
        if not (head := list(islice(split(), HEAD_ROWS))):
            raise ValueError("it has only comments and empty rows; check that it was saved")
        return cls(head, split, Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0])

    def rows(self, start: int) -> Iterator[Row]:
        return chain(self.head[start:], islice(self.split(), HEAD_ROWS, None))


def read_table(path: PathLike) -> Table:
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
    table = replace(Table.of(partial(split, text)), spaced=separator == " ")
    line, first = table.head[0]
    if len(first) == table.width - 1 and re.match(r'\s*"[^\n]*"\n"', text):
        # R quotes its header and its row names, and gives those no heading.
        return replace(table, head=[(line, ["", *first]), *table.head[1:]])
    remarks = (
        [
            cell.strip()
            for cell in re.sub(r"(?i) node\b", "", comment).strip().split(separator.strip() or None)
        ]
        for comment in reversed(_COMMENT.findall("\n".join(commented.split("\n", line)[: line - 1])))
    )
    return replace(table, remark=next((cells for cells in remarks if re.search(r"\w", "".join(cells))), []))


def _without_totals(text: str, path: PathLike) -> str:
    start = text.rfind("\n", 0, len(text.rstrip())) + 1
    found = _TOTALS_ROW.fullmatch(text, start)
    if not (start and found) or re.search(rf"\b{found[1]}\b(?! [^\W\d])", text[:start]):  # as a label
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
        if '"' in content or "{" in content or "#" in content or "(" in content:
            found = _SPACED_CELL.finditer(content)
            cells = [match[match.lastindex].strip() for match in found if match.lastindex]
        else:
            cells = content.split()
        if any(cells):
            yield line, cells
