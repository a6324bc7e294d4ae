"""Tables of candidates: in each row a node's label, then its values."""

from collections import defaultdict
from collections.abc import Sequence

from dmac_gym._checks import notify
from dmac_gym._storage import PathLike
from dmac_gym.networks.candidates import rows_by_label
from dmac_gym.networks.files.table import Row, number, read_table

_NO_VALUE = ("", "NA")  # how spreadsheets and R fill a short row


def read_candidate_table(path: PathLike, labels: Sequence[str]) -> list[list[float]]:
    table, known = read_table(path), set(labels)
    start = next((k for k, (_, cells) in enumerate(table.head) if _is_data(cells, known)), None)
    if start is None:
        line, cells = table.head[-1]
        raise ValueError(
            f"line {line}: neither {cells!r:.80} nor a row above it holds candidates; "
            f"write each row as a label and its values, like {labels[0]:.40},0.3,0.7"
        )
    columns = _columns(table.head[start:])
    # Row numbers can match the labels as well as the labels do, but they stand further left.
    label_column = max(columns, key=lambda k: (len(known & columns[k]), k if known & columns[k] else -k))
    header = table.head[start - 1][1] if start else []
    unused = _unused_columns(columns, label_column, header)
    if names := [f"{header[k]!r:.30}" for k in sorted(unused) if k < len(header) and header[k]]:
        notify(f"{path}: columns with no value between 0 and 1 are not used: {', '.join(names)}")
    skipped = unused | {label_column}
    entries = (
        (
            f"line {line}",
            cells[label_column] if label_column < len(cells) else "",
            _values(line, cells, skipped),
        )
        for line, cells in table.rows(start)
    )
    return rows_by_label(entries, labels)


def _is_fraction(cell: str) -> bool:
    """Every admissible candidate is one, and no column name is."""
    return 0 < (number(cell) or 0) < 1


def _is_data(cells: list[str], known: set[str]) -> bool:
    if len(cells) < 2:
        return False
    # A mistyped value, such as 0.3x, must be refused and not skipped as a header.
    like_a_number = number(cells[1]) is not None or cells[1][:1].isdigit()
    return any(map(_is_fraction, cells)) or (cells[0] in known and like_a_number)


def _columns(rows: list[Row]) -> dict[int, set[str]]:
    columns = defaultdict(set)
    for _, cells in rows:
        for column, cell in enumerate(cells):
            if cell:
                columns[column].add(cell)
    return columns


def _unused_columns(columns: dict[int, set[str]], label_column: int, header: list[str]) -> set[int]:
    """Row numbers, and named columns of something other than candidates."""
    others = {k for k, cells in columns.items() if k != label_column and not any(map(_is_fraction, cells))}
    if len(others) == len(columns) - 1:  # nothing would be left, so let the values be refused
        return {k for k in others if k < label_column}
    named = {k for k, name in enumerate(header) if name}
    return {k for k in others if k < label_column or (k in named and columns[k].difference(_NO_VALUE))}


def _values(line: int, cells: list[str], skipped: set[int]) -> list[float]:
    values = []
    for column, cell in enumerate(cells):
        if column in skipped or cell in _NO_VALUE:
            continue
        value = number(cell)
        if value is None or not 0 < value < 1:
            raise ValueError(
                f"line {line}: {cell!r:.40} in column {column + 1} is not an admissible candidate; "
                "write a number between 0 and 1, like 0.35"
            )
        values.append(value)
    return values
