"""A small table of real or complex numbers in text, with any usual separator and decimal mark."""

import re
from typing import NamedTuple

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike, are_units, cells_of, table_lines

_DIGITS = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_SPACED_LITERAL = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_DIGITS} ?\*?[ijIJ])")
_NUMBER = re.compile(rf"[+-]?{_DIGITS}|([+-]?{_DIGITS}[+-]|[+-]?)({_DIGITS})j", re.ASCII)
_ODD_MINUS = re.compile(rf"\({_DIGITS}\)|{_DIGITS}-")
_FAILED = re.compile(r"[+-]?(nan|inf)([+-].*)?|#[A-Z/0]+[!?]|#N/A", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|!|//)+")


class Column(NamedTuple):
    name: str | None
    values: np.ndarray
    is_complex: bool


def read_columns(path: PathLike) -> list[Column]:
    """The numeric columns. Titles, comments and columns of text are passed over."""
    lines = {
        number: _SPACED_LITERAL.sub(r"\1", line.replace("\N{MINUS SIGN}", "-"))
        for number, line in table_lines(path, limits.MAX_SETUP_BYTES).items()
    }
    plain = [line for line in lines.values() if not _COMMENT.match(line)]
    separator = _separator(plain[len(plain) // 2 :])
    rows = {n: cells_of(line, separator) for n, line in lines.items() if not _COMMENT.match(line)}
    kinds = {n: tuple(_value(cell) is not None for cell in cells) for n, cells in rows.items()}
    if not (numeric := [kind for kind in kinds.values() if any(kind)]):
        raise InputError(f"{path} has no rows of numbers.")
    usual = max(set(numeric), key=lambda kind: (numeric.count(kind), sum(kind), kind))
    used = [index for index, is_number in enumerate(usual) if is_number]

    def is_title(number: int) -> bool:
        if any(_FAILED.fullmatch(cell) for cell in rows[number]):
            return False
        filled = [kind for kind, cell in zip(kinds[number], rows[number], strict=True) if cell]
        is_wordy = 2 * sum(filled) < len(filled) or (len(filled) > len(used) and not filled[0])
        return kinds[number] != usual and (
            is_wordy or bool(re.match(r"\W*[a-zA-Z]{3}.*\D", lines[number]))
        )

    first = next(number for number in rows if not is_title(number))
    above = [number for number in rows if number < first]
    if above and _is_mistyped([rows[number] for number in above], len(usual)):
        first = above[-1]
    data = {number: cells for number, cells in rows.items() if number >= first}
    for number in data:
        if odd := [cell for cell in data[number] if _ODD_MINUS.fullmatch(cell)]:
            raise InputError(
                f"Line {number} of {path} has {odd[0]!r:.30}. Write it as a plain number, "
                "with any minus sign in front."
            )
        if [index for index, kind in enumerate(kinds[number]) if kind] != used:
            raise InputError(
                f"Line {number} of {path}, {lines[number].strip()!r:.60}, does not have the "
                f"{len(used)} numbers that the other lines have."
            )
    cells = np.array([[row[index] for index in used] for row in data.values()])
    if separator == "," and not any("." in cell for cell in cells.flat) and len(used) == 2:
        _refuse_decimal_commas(path, cells)
    header = _header(
        [line for number, line in lines.items() if number < first], separator, len(usual)
    )
    if header is None and len(cells) == 1:
        cells, used = _row_of_taps(path, cells), [0]
    columns = []
    for index, texts in zip(used, cells.T, strict=True):
        values = np.array([_value(text) for text in texts])
        is_complex = any(re.search("[ijIJ]", text) for text in texts)
        name = None if header is None else header[index]
        columns.append(Column(name, values if is_complex else values.real, is_complex))
    return columns


def _is_mistyped(titles: list[list[str]], width: int) -> bool:
    """Whether the last of these is rather the first row of numbers, with an error in it."""
    *earlier, last = titles
    if len(last) != width or all(_value(cell) is None for cell in last):
        return False
    names = earlier[-1] if earlier else []
    is_under_header = len(names) == width and all(_value(cell) is None for cell in names)
    return is_under_header or all(re.search(r"\d", cell) for cell in last)


def _separator(lines: list[str]) -> str | None:
    text = "\n".join(line.strip() for line in lines if re.search(r"\d", line))
    for mark in ";\t|":
        if any(mark in line for line in lines if re.search(r"\d", line)):
            return mark
    bare = re.sub(r'"[^"]*"', "0", text)
    # Commas are decimal marks where spaces already part the numbers, or inside a complex one.
    is_decimal = "." not in bare and re.search(r"\d +[-+]?\d|,\d+[+-]\d+,\d+(e.\d+)?[ij]", bare)
    return "," if "," in bare and not is_decimal else None


def _value(cell: str) -> complex | None:
    text = re.sub(r"\*?(im|i|j)$", "j", cell.strip("()[] ").lower().replace(" ", ""))
    text = text.replace("+-", "-")
    return complex(text.replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(text) else None


def _header(lines: list[str], separator: str | None, width: int) -> list[str] | None:
    """The last line above the numbers that has a name for each column, with any row of units."""
    found = []
    for line in lines:
        line = line[match.end() :] if (match := _COMMENT.match(line)) else line
        joined = re.sub(r" +(?=[(\[])|(?<=[(\[]) +| +(?=[)\]])", "", line)  # A unit is no column.
        splits = [cells_of(joined, mark) for mark in (separator, ",", None)]
        splits += [cells for cells in [cells_of(line, separator)] if are_units(cells)]
        found += [cells for cells in splits if len(cells) == width][:1]
    if len(found) > 1 and are_units(found[-1]):
        return [f"{name} ({unit})" for name, unit in zip(*found[-2:], strict=True)]
    return found[-1] if found else None


def _refuse_decimal_commas(path: PathLike, cells: np.ndarray) -> None:
    if all(re.fullmatch(r"-?[01]", a) and b.isdecimal() for a, b in cells) and any(
        b != "0" for b in cells[:, 1]
    ):
        raise InputError(
            f"{path} is ambiguous: {','.join(cells[0])} may be one number or two. "
            "Write the numbers with decimal points."
        )


def _row_of_taps(path: PathLike, cells: np.ndarray) -> np.ndarray:
    if 1 < cells.size <= 3 and not any(re.search("[ijIJ]", cell) for cell in cells.flat):
        raise InputError(f"{path} is ambiguous: write one tap a line, or add a header line.")
    return cells.T
