"""Tables of candidates: in each row a node's label, then its values."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

from dmac_gym._support.storage import PathLike
from dmac_gym.networks.labels import number
from dmac_gym.networks.matching import candidates_by_label
from dmac_gym.networks.readers.tables.fields import split_file

_NO_VALUE = ("", "NA")  # how spreadsheets and R fill a short row
# What a heading, in lower case, says of its column: it holds candidates ("a"), it does not ("other"), or it
# may ("bound"). The first pattern that fits counts.
_HEADINGS = {
    "a": r"(a|alpha|α|candidates?|cand|model) ?\d*( \w+)*|a(min|max|lo|hi|low|high|nom)",
    "other": r"(.* )?(diam\w*|radius|length|height|depth|width|area|volume|elev\w*|demand|roughness|capacity"
    r"|level|weight|lat\w*|lon|longitude|x|y|z|m|mm|cm|km|m2|m3|ft)( .*)?",
    "bound": r"(.* )?(lo|low|lower|hi|high|upper|min|max|mid|mean|nominal|typical|kept|keep|retention) ?\d*",
}


def read_candidates(path: PathLike, labels: Sequence[str], names: Sequence[str]) -> list[list[float]]:
    table, known = split_file(path), {*labels, *names}
    start = next((k for k, (_, fields) in enumerate(table.head) if _is_data(fields, known)), None)
    if start is None:
        line, fields = table.head[-1]
        raise ValueError(
            f"line {line}: neither {fields!r:.80} nor a row above it holds candidates; "
            f"write each row as a label and its values, like {labels[0]:.40},0.3,0.7"
        )
    by_column = zip_longest(*(fields for _, fields in table.head[start:]), fillvalue="")
    columns = {k: set(fields) - {""} for k, fields in enumerate(by_column) if any(fields)}
    label_column = _label_column(columns, set(labels), set(names))
    header = table.head[start - 1][1] if start else table.remark if len(table.remark) == table.width else []
    if label_column < len(header) == table.width - 1 and _role(header[label_column]):
        header = ["", *header]  # R gives its row names no heading
    headings = {k: name for k, name in enumerate(header) if name and k != label_column and k in columns}
    unused = _unused_columns(columns, label_column, headings)
    if skipped := [f"{headings[k]!r:.30}" for k in sorted(unused) if k in headings]:
        table.report(f"these columns are not read as candidates: {', '.join(skipped)}")
    used = [name for k, name in headings.items() if k not in unused]
    if leaks := [name for name in used if re.search("(?i)leak|loss", name)]:
        table.report(f"{leaks[0]!r:.30} is read as a, the share kept each step; a leak of 0.01 is a = 0.99")
    entries = []
    for line, fields in table.rows(start):
        label = fields[label_column] if label_column < len(fields) else ""
        entries.append((f"line {line}", label, _values(line, fields, unused | {label_column}, headings)))
    return candidates_by_label(entries, labels, names)


def _is_fraction(field: str) -> bool:
    """Whether it lies between 0 and 1, as every admissible candidate does and no heading does."""
    return 0 < (number(field) or 0) < 1


def _is_data(fields: list[str], known: set[str]) -> bool:
    if len(fields) < 2:
        return False
    # A mistyped value, such as 0.3x, must be refused and not skipped as a header.
    like_a_number = number(fields[1]) is not None or fields[1][:1].isdigit()
    return any(map(_is_fraction, fields)) or (fields[0] in known and like_a_number)


def _label_column(columns: dict[int, set[str]], labels: set[str], names: set[str]) -> int:
    def rank(k: int) -> tuple[int, int, int]:
        found = max(len(labels & columns[k]), len(names & columns[k]))
        # Row numbers may match numeric labels too. They stand left of the labels, so the right one wins.
        return found, len(labels & columns[k]), k if found else -k

    return max(columns, key=rank)


def _role(heading: str) -> str | None:
    words = " ".join(re.findall(r"[^\W_]+", heading.lower()))
    return next((role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, words)), None)


def _unused_columns(columns: dict[int, set[str]], label_column: int, headings: dict[int, str]) -> set[int]:
    """Row numbers, and columns whose heading or text shows that they hold something else.

    Numbers alone never rule a column out, so that inadmissible candidates are refused and not dropped.
    """
    fractions = {k for k, fields in columns.items() if any(map(_is_fraction, fields))}
    roles = {k: _role(name) for k, name in headings.items()}
    letters = [k for k, name in headings.items() if len(name) == 1]
    if [headings[k].lower() for k in letters] == list("abcdefgh"[: len(letters)]):  # columns a, b, c
        roles |= dict.fromkeys(letters, "a")
    stems = Counter(re.sub(r"\d+$", "#", name) for name in headings.values())
    series = [k for k, name in headings.items() if not roles[k] and stems[re.sub(r"\d+$", "#", name)] > 1]
    roles |= dict.fromkeys(series, "bound")  # numbered columns, such as k1 and k2
    unused = {k for k in columns if k < label_column and k not in fractions and roles.get(k) != "a"}
    for k, role in roles.items():
        is_text = all(number(field) is None for field in columns[k]) and columns[k].difference(_NO_VALUE)
        if role == "other" or (not role and (is_text or "a" in roles.values())):
            unused.add(k)
        elif not role and "bound" in roles.values():
            if k in fractions:
                raise ValueError(
                    f"{headings[k]!r:.30} may or may not hold candidates; name those a1, a2, ..."
                )
            unused.add(k)
    if not columns.keys() - unused - {label_column} and headings:
        raise ValueError(f"none of {[*headings.values()]!r:.80} names candidates; name those a1, a2, ...")
    return unused


def _values(line: int, fields: list[str], skipped: set[int], headings: dict[int, str]) -> list[float]:
    values = []
    for column, field in enumerate(fields):
        if column in skipped or field in _NO_VALUE:
            continue
        value = number(field)
        if value is None or not 0 < value < 1:
            heading = f" ({headings[column]!r:.30})" if column in headings else ""
            raise ValueError(
                f"line {line}: {field!r:.40} in column {column + 1}{heading} is not an admissible candidate; "
                "write the share kept each step, above 0 and below 1, in columns named a1, a2, ..."
            )
        values.append(value)
    return values
