"""Reading photon counts."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.arrays import open_arrays
from qornn_torch.files.reading import PathLike, are_units, cells_of, existing_file, table_lines
from qornn_torch.hardware.borealis.model import Array

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")  # But not a spreadsheet's #DIV/0!
_LABEL_RUN = 8  # This many consecutive integers are labels, not photons.
_BIN = re.compile(r"bin|mode|pulse|count|photon")
_NO_BIN = re.compile(
    r"^(|t|n|no|nr|id|row|run|shots?|samples?|index|idx|total|sum|mean)$|^(t|shot|run|row)\W"
    r"|time|date|zeit|stamp|temp|unnamed|\b[pnuµm]?s$"
)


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
    lines = table_lines(path, limits.MAX_TABLE_BYTES)
    comments = {
        number: lines.pop(number) for number in list(lines) if _COMMENT.match(lines[number])
    }
    last = re.sub('"[^"]*"', "0", next(reversed(lines.values()), ""))
    separator = next((mark for mark in ";\t|," if mark in last.strip(" ")), None)
    # A column holds numbers if it does in one of the last lines.
    sample = [cells_of(line, separator) for line in islice(reversed(lines.values()), 3)]
    width = max(map(len, sample[:1]), default=0)
    numeric = [
        i for i in range(width) if any(_NUMBER.fullmatch("".join(row[i : i + 1])) for row in sample)
    ]
    header = _pop_header(lines, separator, numeric)
    if not lines or not numeric:
        raise InputError(f"{path} has no rows of numbers.")
    if not header:  # As numpy.savetxt writes it.
        above = [line for number, line in comments.items() if number < next(iter(lines))]
        header = cells_of(above[-1].strip().lstrip("#"), separator) if above else []
        header = header if len(header) == width else []
    if header and len(header) >= width:
        return _numbers(path, lines, separator, _bins_in_order(path, header, numeric), len(header))
    table = _numbers(path, lines, separator, numeric, width)
    return table[:, 1:] if _counts_up(table[:, 0], _LABEL_RUN) else table


def _pop_header(lines: dict[int, str], separator: str | None, numeric: list[int]) -> list[str]:
    """Take titles and the header off the top of ``lines``, and give the header's cells."""
    header: list[str] = []
    for number in list(lines):
        cells = cells_of(lines[number], separator)
        own = [cells[index] for index in numeric if index < len(cells)]
        # A row that is mostly numbers is a shot, even with a typing error...
        if own and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in own) >= len(own):
            # ...unless they are bin numbers, as pandas writes them.
            labels = [cell for cell in own if not _NO_BIN.search(_words(cell))]
            is_named = any(cell and _NO_BIN.search(_words(cell)) for cell in cells) and not header
            is_indexed = len(labels) < len(own) and (is_named or _has_index(lines, separator))
            least = 2 if is_indexed else _LABEL_RUN
            if not (all(map(str.isdecimal, labels)) and _counts_up([*map(int, labels)], least)):
                break
        if len(cells) != len(header) or not are_units(cells):
            header = cells
        del lines[number]
    return header


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _has_index(lines: dict[int, str], separator: str | None) -> bool:
    """Whether the rows after the first begin with their own number."""
    starts = [cells_of(line, separator)[0] for line in islice(lines.values(), 1, _LABEL_RUN)]
    return all(map(str.isdecimal, starts)) and _counts_up([*map(int, starts)], 2)


def _bins_in_order(path: Path, header: list[str], numeric: list[int]) -> list[int]:
    """The columns that the header calls bins: a numbered family of names, if there is one."""
    names = {index: _words(name) for index, name in enumerate(header)}
    families: dict[str, dict[int, int]] = {}
    for index, name in names.items():
        if label := re.fullmatch(r"(\D*)(\d+)(\D*)", name):
            families.setdefault(f"{label[1].strip()} {label[3].strip()}", {})[index] = int(label[2])
    likely = [family for stem, family in families.items() if _BIN.search(stem)]
    likely = likely or [family for family in families.values() if len(family) > 1]
    likely.sort(key=len, reverse=True)
    if len(likely) > 1 and len(likely[0]) == len(likely[1]):
        first, second = (header[next(iter(family))] for family in likely[:2])
        raise InputError(f"In {path}, both {first!r} and {second!r} may be bins. Keep one kind.")
    if likely:
        return sorted(likely[0], key=likely[0].__getitem__)
    bins = [index for index in numeric if not _NO_BIN.search(names[index])]
    if not bins:
        raise InputError(f"The header of {path} names no bins. Call them bin 0, bin 1 and so on.")
    return [index for index in bins if _BIN.search(names[index])] or bins


def _numbers(
    path: Path, lines: dict[int, str], separator: str | None, columns: list[int], width: int
) -> Array:
    """These ``columns`` of rows that have at most ``width`` cells."""
    rows = []
    for number, line in lines.items():
        cells = cells_of(line, separator)
        if not max(columns) < len(cells) <= width:
            raise InputError(f"Line {number} of {path} has {len(cells)} values, not {width}.")
        rows.append(" ".join([cells[index] or "?" for index in columns]).replace(",", "."))
    try:
        return np.loadtxt(rows, ndmin=2, comments=None).reshape(len(rows), len(columns))
    except ValueError:
        for number, line in lines.items():
            cells = cells_of(line, separator)
            if bad := [cells[index] for index in columns if not _NUMBER.fullmatch(cells[index])]:
                problem = f"has {bad[0]!r:.40} in place of a photon count"
                raise InputError(f"Line {number} of {path} {problem}.") from None
    raise InputError(f"{path} is not a table of numbers.")


def _counts_up(values: Array | list[int], least: int) -> bool:
    return len(values) >= least and bool((np.diff(values) == 1).all())
