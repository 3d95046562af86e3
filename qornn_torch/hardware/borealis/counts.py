"""Reading photon counts."""

import csv
import re
from pathlib import Path

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.arrays import open_arrays
from qornn_torch.files.reading import PathLike, existing_file, read_text
from qornn_torch.hardware.borealis.model import Array

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_BLANK = ' \t,;|"'
_INDEX_NAMES = ("", "shot", "shots", "index", "#", "id", "row")
_COUNTING_RUN = 8  # This many consecutive integers are labels, not photons.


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
    text = read_text(path, limits.MAX_TABLE_BYTES).replace("\xa0", " ")
    numbered = [
        (number, line.rstrip(" \t,;|").lstrip(" "))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(_BLANK) and not line.lstrip().startswith("#")
    ]
    last = numbered[-1][1] if numbered else ""
    separator = next((mark for mark in ";\t|," if mark in last), None)

    def cells(line: str) -> list[str]:
        split = line.split() if separator is None else next(csv.reader([line], delimiter=separator))
        return [cell.strip(' "') for cell in split]

    def is_header(line: str) -> bool:
        """Also a title. A row that is mostly numbers is a shot, even with a typing error."""
        values = [cell for cell in cells(line) if cell]
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in values) < len(values)

    start = next((i for i, (_, line) in enumerate(numbered) if not is_header(line)), None)
    if start is None:
        raise InputError(f"{path} has no rows of numbers.")
    header = cells(numbered[start - 1][1]) if start else []
    first = cells(numbered[start][1])
    labels = first[1:] if first[0].lower() in _INDEX_NAMES else first
    is_unnamed_index = first[0] == "" and cells(last)[0] != ""
    if is_unnamed_index or (
        all(map(str.isdecimal, labels)) and _counts_up(np.array(labels, float))
    ):
        header, start = first, start + 1  # Bin numbers, as pandas writes them.
    rows = numbered[start:]
    if not rows:
        raise InputError(f"{path} has a header but no shots.")

    margin = min(len(line) - len(line.lstrip(separator or " ")) for _, line in rows)
    lines = [line[margin:].replace('"', "") for _, line in rows]
    if separator != ",":
        lines = [line.replace(",", ".") for line in lines]
    try:
        table = np.loadtxt(lines, delimiter=separator, ndmin=2, comments=None)
    except ValueError:
        width = len(cells(lines[0]))
        for (number, _), line in zip(rows, lines, strict=True):
            if len(found := cells(line)) != width:
                problem = f"has {len(found)} values, where the first shot has {width}"
            elif bad := [cell for cell in found if not _NUMBER.fullmatch(cell)]:
                problem = f"has {bad[0]!r:.40} in place of a photon count"
            else:
                continue
            raise InputError(f"Line {number} of {path} {problem}.") from None
        raise InputError(f"{path} is not a table of numbers.") from None
    header = header[margin:]
    named_index = len(header) == table.shape[1] > 1 and header[0].lower() in _INDEX_NAMES
    return table[:, 1:] if named_index or _counts_up(table[:, 0]) else table


def _counts_up(values: Array) -> bool:
    return len(values) >= _COUNTING_RUN and bool((np.diff(values) == 1).all())
