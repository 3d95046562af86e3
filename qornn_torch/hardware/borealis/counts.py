"""Reading photon counts."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.arrays import open_arrays
from qornn_torch.files.reading import PathLike, existing_file, read_text
from qornn_torch.hardware.borealis.model import Array

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")  # But not a spreadsheet's #DIV/0!
_BLANK = " \t,;|"
_INDEX_NAMES = ("", "shot", "shots", "index", "id", "row")
_LABEL_RUN = 8  # This many consecutive integers are labels, not photons.


def load_counts(path: PathLike) -> Array:
    """Counts of shape ``(shots, bins)``, from a CSV or from Strawberry Fields' ``.npy``."""
    path = existing_file(path, limits.MAX_ARRAY_BYTES)
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK"):
        raise InputError(f"{path} is a workbook or an archive. Save the counts as .csv or .npy.")
    counts = _from_numpy(path) if start == b"\x93NUMPY" else _from_table(path)
    if len(bad := np.argwhere(~(np.isfinite(counts) & (counts >= 0)))):
        shot, column = bad[0]
        raise InputError(
            f"{path} counts {counts[shot, column]} photons in shot {shot}, bin {column}."
        )
    return counts


def _from_numpy(path: Path) -> Array:
    with open_arrays(path) as arrays:
        array = arrays[""]
        shape = array.shape
        if len(shape) not in (2, 3) or shape[1:-1] not in ((), (1,)) or not array.size:
            raise ShapeError(f"{path} has shape {shape}, not (shots, 1, bins) or (shots, bins).")
        if array.dtype.kind == "c":
            raise InputError(f"{path} holds complex numbers, not photon counts.")
        return array.read().reshape(shape[0], shape[-1]).astype(float)


def _from_table(path: Path) -> Array:
    existing_file(path, limits.MAX_TABLE_BYTES)
    limits.require_memory(10 * path.stat().st_size, f"Reading {path}")
    text = read_text(path, limits.MAX_TABLE_BYTES).replace("\xa0", " ").replace('"', "")
    lines = {
        number: line.rstrip(_BLANK).lstrip(" ")
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(_BLANK) and not _COMMENT.match(line)
    }
    last = next(reversed(lines.values()), "")
    separator = next((mark for mark in ";\t|," if mark in last), None)
    header = _pop_header(lines, separator)
    if not lines:
        raise InputError(f"{path} has no rows of numbers.")
    # Empty columns on the left.
    margin = min(len(line) - len(line.lstrip(separator or " ")) for line in lines.values())
    table = _numbers(path, {number: line[margin:] for number, line in lines.items()}, separator)
    return _bins_in_order(table, header[margin:])


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip() for cell in line.split(separator)]


def _pop_header(lines: dict[int, str], separator: str | None) -> list[str]:
    """Take titles and the header off the top of ``lines``, and give the header's cells."""
    header: list[str] = []
    for number in list(lines):
        cells = _cells(lines[number], separator)
        filled = [cell for cell in cells if cell]
        # A row that is mostly numbers is a shot, even with a typing error...
        if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled):
            # ...unless they are bin numbers, as pandas writes them.
            labels = cells[1:] if cells[0].lower() in _INDEX_NAMES else cells
            least = 2 if len(labels) < len(cells) and _has_index(lines, separator) else _LABEL_RUN
            if not (all(map(str.isdecimal, labels)) and _counts_up([*map(int, labels)], least)):
                break
        header = cells
        del lines[number]
    return header


def _has_index(lines: dict[int, str], separator: str | None) -> bool:
    """Whether the rows after the first begin with their own number."""
    starts = [_cells(line, separator)[0] for line in islice(lines.values(), 1, _LABEL_RUN)]
    return all(map(str.isdecimal, starts)) and _counts_up([*map(int, starts)], 2)


def _numbers(path: Path, lines: dict[int, str], separator: str | None) -> Array:
    rows = [line if separator == "," else line.replace(",", ".") for line in lines.values()]
    try:
        return np.loadtxt(rows, delimiter=separator, ndmin=2, comments=None)
    except ValueError:
        width = len(_cells(rows[0], separator))
    for number, row in zip(lines, rows, strict=True):
        if len(cells := _cells(row, separator)) != width:
            problem = f"has {len(cells)} values, where the first shot has {width}"
        elif bad := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            problem = f"has {bad[0]!r:.40} in place of a photon count"
        else:
            continue
        raise InputError(f"Line {number} of {path} {problem}.")
    raise InputError(f"{path} is not a table of numbers.")


def _bins_in_order(table: Array, header: list[str]) -> Array:
    """The table without its column of shot numbers, sorted by the bin numbers in the header."""
    header = header if len(header) == table.shape[1] else [""] * table.shape[1]
    is_named = any(header) and header[0].lower() in _INDEX_NAMES
    if is_named or _counts_up(table[:, 0], _LABEL_RUN):
        table, header = table[:, 1:], header[1:]
    labels = [re.fullmatch(r"(\D*)(\d+)\D*", name.lower()) for name in header]
    if all(labels) and len({label[1] for label in labels if label}) == 1:
        return table[:, np.argsort([int(label[2]) for label in labels if label], kind="stable")]
    return table


def _counts_up(values: Array | list[int], least: int) -> bool:
    return len(values) >= least and bool((np.diff(values) == 1).all())
