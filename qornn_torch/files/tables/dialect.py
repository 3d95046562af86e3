"""How a table is laid out: its separator, where its numbers begin, and the names above them."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.tables import cells
from qornn_torch.files.tables.column_names import is_unit, label_of
from qornn_torch.files.tables.header_line import Lines, find_header, understood, with_units
from qornn_torch.text.numbers import number_in

_SEPARATORS = (";", "\t", "|", ",", None)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#{2,}\s*[,;\t])|%|!|//)+")
_RULE = re.compile(r"[\s,;|+:]*[-=_*]{3}[-=_*\s,;|+:]*|\"?sep=.\"?\s*")
_REMARK = re.compile(r"\s(#|//)\s.*")
_SAMPLED_ROWS, _SAMPLED_CHARACTERS = 50, 100_000
_MOST_PREAMBLE, _LONGEST_LINE = 100_000, 2**21  # In characters.
_MOST_COLUMNS = 20_000
_COLUMN_NUMBERS = 8  # This many consecutive whole numbers are the columns' names.


class Dialect(NamedTuple):
    """``preamble`` has the titles and comments that are not the header, without their marks."""

    separator: str | None
    is_numeric: tuple[bool, ...]
    rows: Lines
    names: list[str]
    header_line: int | None
    preamble: Lines


def dialect_of(path: Path, text: str, has_counts: bool, names: list[str] | None) -> Dialect:
    """With ``has_counts``, ``3,0`` is two numbers, where otherwise it may be one."""
    lines, comments = _lines_and_comments(text)
    longest = max(map(len, lines.values()), default=0)
    limits.require_count(f"The length of a line of {path}", longest, 0, _LONGEST_LINE)
    sample = _sample(lines)
    marks = max((len(re.findall(r"[,;|]\s*|\s+", line)) for line in sample), default=0)
    limits.require_count(f"The number of columns in {path}", marks, 0, _MOST_COLUMNS)
    if not (separators := [mark for mark in _SEPARATORS if any(_pattern(sample, mark))]):
        raise InputError(f"{path} has no rows of numbers.")
    if names:
        fitting = (mark for mark in separators if _pattern(sample, mark) == (True,) * len(names))
        return Dialect(next(fitting, separators[0]), (True,) * len(names), lines, names, None, {})
    separator = next((mark for mark in separators if _is_clean(sample, mark)), separators[0])
    dialect = _dialect(path, lines, comments, sample, separator)
    pieces = (cell for line in sample for cell in cells.split(line, None) if "," in cell)
    is_named = len(dialect.names) > 1 and all(len(line.split()) == 1 for line in sample)
    if separator != "," or is_named or not all(map(number_in, pieces)):
        return dialect
    # Each comma may be a decimal mark.
    other = _dialect(path, lines, comments, sample, None)
    if has_counts:
        is_padded = any(re.search(r",0\d", line) for line in sample)
        is_bin = re.search(r"\d", "".join(other.names))
        is_whole = not any(re.search(",[1-9]", line) for line in other.rows.values())
        return other if is_padded or (is_bin and is_whole) else dialect
    if other.names or re.search("[ij]", "".join(sample), re.IGNORECASE):
        return other
    for line, row in dialect.rows.items():
        if re.search(",0*[1-9]", row):
            raise InputError(
                f"Line {line} of {path} is ambiguous: {row.strip():.30} may be one number or two. "
                "Write the numbers with decimal points, or add a header line."
            )
    return dialect


def _lines_and_comments(text: str) -> tuple[Lines, Lines]:
    for odd, plain in (("\xa0", " "), ("\N{MINUS SIGN}", "-")):
        text = text.replace(odd, plain)
    lines, comments = {}, {}
    for number, line in enumerate(text.split("\n"), 1):
        if line[:1].isdecimal():  # Most are, and there may be millions.
            lines[number] = _REMARK.sub("", line) if "#" in line or "/" in line else line
        elif mark := _COMMENT.match(line):
            comments[number] = line[mark.end() :]
        elif line.strip(' \t,;|"\f') and not (len(line) < 1000 and _RULE.fullmatch(line)):
            lines[number] = _REMARK.sub("", line) if cells.begins_as_number(line) else line
    return lines, comments


def _sample(lines: Lines) -> list[str]:
    """Rows from the end, where titles are not."""
    numbered = (line for line in reversed(lines.values()) if re.search(r"\d|pi|π", line))
    rows = list(itertools.islice(numbered, 2 * _SAMPLED_ROWS))
    longest = max(map(len, rows), default=1)
    rows = [
        row for row in rows[: -(-len(rows) // 2)] if not re.match(r"[^\d:]{,40}:\s", row)
    ] or rows
    return rows[: min(_SAMPLED_ROWS, _SAMPLED_CHARACTERS // longest + 1)]


def _kinds(row: list[str]) -> tuple[bool, ...]:
    return tuple(number_in(cell) is not None for cell in row)


def _pattern(sample: list[str], separator: str | None) -> tuple[bool, ...]:
    """Which cells are numbers, in the kind of row that has most of them."""
    if separator and not any(separator in line for line in sample):
        return ()
    counts = Counter(_kinds(cells.split(line, separator)) for line in sample)
    return max(counts, key=lambda kinds: (counts[kinds] * sum(kinds), sum(kinds)), default=())


def _is_clean(sample: list[str], separator: str | None) -> bool:
    """Whether most rows fall into numbers and words, with no piece that is neither."""
    rows = (cells.split(line, separator) for line in sample)
    torn = [any(cells.begins_as_number(c) and not number_in(c) for c in row) for row in rows]
    return 2 * sum(torn) < len(torn)


def _dialect(
    path: Path, lines: Lines, comments: Lines, sample: list[str], separator: str | None
) -> Dialect:
    is_numeric, titles = _pattern(sample, separator), Lines()
    numbered: tuple[int, list[str]] | None = None
    is_under_names, is_under_words, size = False, False, 0
    for number, line in lines.items():
        row = cells.split(line, separator)
        if size > _MOST_PREAMBLE:
            raise InputError(f"{path} has no rows of numbers in its first {number:,} lines.")
        may_be_header = not (numbered or is_under_words)
        if may_be_header and _numbers_columns(row, is_numeric, lines, number, separator):
            numbered = number, row
        elif _is_data(row, is_numeric, separator, is_under_names or bool(numbered)):
            break
        else:
            titles[number], size = line, size + len(line) + 20
            is_under_names |= len(row) == len(is_numeric) and understood(row) == len(row)
            is_under_words |= bool(separator and len(row) == len(is_numeric) and understood(row))
    else:
        raise InputError(f"{path} has no rows of numbers.")
    rows = dict(itertools.islice(lines.items(), len(titles) + bool(numbered), None))
    above = list(itertools.takewhile(lambda pair: pair[0] < number, comments.items()))
    size += sum(len(line) + 20 for _, line in above)
    limits.require_count(
        f"The length of the text above the table in {path}", size, 0, _MOST_PREAMBLE
    )
    preamble = dict(sorted([*titles.items(), *above]))
    widths = len(is_numeric), min(line.count(separator or "\0") + 1 for line in sample)
    header_line, names = numbered or find_header(path, preamble, titles, separator, *widths)
    if header_line is not None:
        preamble.pop(header_line, None)
        names = with_units(path, names, header_line, preamble, titles, separator)
    return Dialect(separator, is_numeric, rows, names, header_line, preamble)


def _is_data(
    row: list[str], is_numeric: Sequence[bool], separator: str | None, is_under_names: bool
) -> bool:
    """Whether it is a row of numbers, if perhaps a mistyped one, and so no title."""
    kinds = _kinds(row)
    found = sum(kind and wanted for kind, wanted in zip(kinds, is_numeric, strict=False))
    if not row or row[0].endswith((":", "=")):  # As "Points: 12".
        return False
    if found == sum(is_numeric):
        return True
    is_lone_gap = len(is_numeric) == 1 and cells.is_failure(row[0])
    if is_under_names and all(map(is_unit, row)) and not is_lone_gap:
        return False
    if all(cells.begins_as_number(c) or cells.is_failure(c) for c in row if c):
        return True
    if is_under_names:
        return any(kinds) and len(row) > len(is_numeric) // 2
    is_caption = (  # As "Run 3".
        separator is None
        and len(row) <= 4
        and row[0].isalpha()
        and not (cells.is_failure(row[0]) or re.search(r"\d[.,]\d", " ".join(row)))
    )
    return len(row) == len(is_numeric) and 2 * found >= sum(is_numeric) and not is_caption


def _numbers_columns(
    row: list[str], is_numeric: Sequence[bool], lines: Lines, number: int, separator: str | None
) -> bool:
    """Whether this row is the numbers of the columns, as pandas writes them."""
    labels = [cell for cell in row if cell.isdecimal()]
    others = {at: cell for at, cell in enumerate(row) if not cell.isdecimal()}
    if len(row) != len(is_numeric) or not _counts_up(labels) or any(_kinds([*others.values()])):
        return False
    if not any(is_numeric[at] for at in others):
        is_channel = bool(others) and label_of(row[0]).quantity in ("step", "time", "frequency")
        return len(labels) >= _COLUMN_NUMBERS and not is_channel
    if row[0]:
        return len(labels) > 1 and all(label_of(cell).is_known for cell in others.values())
    below = itertools.islice((line for at, line in lines.items() if at > number), _COLUMN_NUMBERS)
    return _counts_up(["".join(cells.split(line, separator)[:1]) for line in below])


def _counts_up(row: list[str]) -> bool:
    if not row or not all(cell.isdecimal() and len(cell) < 19 for cell in row):
        return False
    return all(int(b) - int(a) == 1 for a, b in itertools.pairwise(row))
