"""Photon counts: shots or a histogram, in a table or in arrays."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.files.measured.bins import bins_of, is_repeats
from qornn_torch.files.measured.choosing import (
    chosen,
    ends_of,
    listed,
    rows_within,
)
from qornn_torch.files.reading import PathLike, existing_file
from qornn_torch.files.tables.delimited import table_in
from qornn_torch.files.tables.formats import format_of, read_arrays, text_of
from qornn_torch.files.tables.table import Column, Table

_NUMBERS_AT_ONCE = 2**22
_OUTSIZE = 1000  # No detector counts this many photons in one shot, and next to none in others.
_PHOTONS = {"n", "k", "m", "number", "of", "photon", "photons", "clicks"}
_ASK = "If it is, give histogram=True, and if it holds shots, histogram=False."


class Shots(NamedTuple):
    """``numbers`` are those in the columns' names."""

    shots: np.ndarray
    weights: np.ndarray | None
    numbers: list[int]
    reading: str
    lines: np.ndarray | None = None


def compact(array: np.ndarray, name: str, may_be_means: bool = False) -> np.ndarray:
    """A copy of a matrix of counts in the smallest type that holds them."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be whole numbers, not {array.dtype}.")
    step = max(_NUMBERS_AT_ONCE // array.shape[1], 1)
    for first in range(0, len(array) if array.dtype.kind in "if" else 0, step):
        if (is_bad := _is_no_count(part := array[first : first + step], may_be_means)).any():
            row, column = np.argwhere(is_bad)[0]
            place = f"[{first + row}, {column}]" if array.shape[1] > 1 else f"[{first + row}]"
            raise InputError(
                f"{name}{place} is {part[row, column]}, but a count is whole and not negative."
            )
    most = int(array.max())
    whole = np.min_scalar_type(most) if most < 2**32 else np.int64
    return array.astype(float if may_be_means else whole)


def _is_no_count(values: np.ndarray, may_be_means: bool) -> np.ndarray:
    is_whole = may_be_means or values.dtype.kind == "i" or values == values.round()
    return ~((values >= 0) & (values < np.float64(2**53)) & is_whole)


def load_counts(path: PathLike) -> np.ndarray:
    """Counts of shape ``(shots, bins)``, from a table or an array, as Strawberry Fields' own.

    A row may also hold mean photons, as ``analyze`` takes them.
    """
    found = read_shots(path, for_means=True)
    if len(set(np.diff(found.numbers))) > 1:
        message = f"The bins of {path} are not evenly numbered. They are read side by side."
        warnings.warn(message, InputWarning, stacklevel=2)
    return found.shots


def read_shots(
    path: PathLike,
    channel: Any = None,
    columns: Any = None,
    window: Any = None,
    histogram: bool | None = None,
    for_means: bool = False,
) -> Shots:
    """With ``for_means``, the file is known to hold rows that are only averaged, however few."""
    path = existing_file(path, limits.MAX_ARRAY_BYTES)
    if format_of(path) in ("text", "touchstone"):
        table = table_in(path, text_of(path), has_counts=True).renamed(columns)
        repeats, table = (None, table) if for_means else _repeats(table, channel, histogram)
        found = _of_table(table, repeats, channel, for_means)
    elif columns is not None:
        raise InputError(f"columns names those of a table, which {path} is not.")
    else:
        found = _of_arrays(path, channel, histogram, for_means)
    if window is None:
        return found
    ends = ends_of(window)
    if found.weights is not None or ends[0][1]:
        raise InputError("A window of counts is the first and the last shot, of a file of shots.")
    rows = rows_within(str(path), np.arange(len(found.shots)), [end for end, _ in ends], "")
    reading = f"{found.reading}, shots {rows[0]:,} to {rows[-1]:,}"
    lines = None if found.lines is None else found.lines[rows]
    return found._replace(shots=found.shots[rows[0] : rows[-1] + 1], reading=reading, lines=lines)


def _is_outsize(array: np.ndarray) -> bool:
    return bool(array.max() > _OUTSIZE and array.max() > 100 * float(array.min()))


def _by_photon_number(array: np.ndarray, name: str) -> Shots:
    weights = compact(array.reshape(-1, 1), name)[:, 0]
    patterns = np.column_stack(np.unravel_index(np.flatnonzero(weights), array.shape))
    return Shots(patterns, weights[weights > 0], [], f"{name}, a histogram by photon number")


def _of_arrays(path: Path, channel: Any, histogram: bool | None, for_means: bool) -> Shots:
    found = read_arrays(path, channel).items()
    arrays = {n: a for n, a in found if a.size > (1 if n else 0) and a.dtype.kind != "U"}
    keys, parts = zip(*(chosen(str(path), arrays, each) for each in listed(channel)), strict=True)
    name = f"{', '.join(keys)} in {path}" if keys[0] else str(path)
    if len({part.shape for part in parts}) > 1:
        raise ShapeError(f"{name} differ in shape.")
    array = np.column_stack([part.squeeze() for part in parts]) if parts[1:] else parts[0]
    if array.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers, not photon counts.")
    if for_means:
        is_right = array.ndim in (2, 3) and array.shape[1:-1] in ((), (1,))
    else:
        array = np.atleast_1d(array.squeeze())
        if histogram is None and _is_outsize(array) and array.ndim > 1:
            raise InputError(f"{name} goes up to {array.max():g}, and may be a histogram. {_ASK}")
        if histogram or (histogram is None and _is_outsize(array)):
            return _by_photon_number(array, name)
        is_right = array.ndim <= 2 and len(array) >= array.shape[-1]
    if not is_right:
        raise ShapeError(f"{name} has shape {array.shape}, not (shots, 1, bins) or (shots, bins).")
    return Shots(compact(array.reshape(len(array), -1), name, for_means), None, [], name)


def _repeats(table: Table, channel: Any, histogram: bool | None) -> tuple[Column | None, Table]:
    """The column that says how many shots gave each row, if there is one, and the other columns."""

    def without(column: Column) -> Table:
        return table._replace(columns=[each for each in table.columns if each is not column])

    named = [c for c in table.columns if is_repeats(c.label) and histogram is not False]
    if texts := [column for column in named if column.is_text]:
        table.refuse(texts[0], "it should count the shots, but holds no numbers.", 0)
    if len(named) > 1:
        table.refuse(named[1], f"both it and {named[0]} may count the shots. Keep one.")
    numeric = [c for c in table.columns if not c.is_text and c.label.quantity != "note"]
    others = [c for c in numeric if not is_repeats(c.label)]
    if len(others) == 1 < len(numeric) == 2 and channel is None:
        words, label = {*others[0].label.words}, others[0].label
        if words & {"pattern", "outcome", "bitstring", "state"}:
            table.refuse(others[0], "a pattern needs a column for each detector.")
        is_photons = words <= _PHOTONS or (
            label.quantity == "bin" and any(map(str.isdecimal, words))
        )
        if not (histogram or (is_photons and histogram is None)):
            if histogram is None and label.quantity not in ("step", "time"):
                table.refuse(others[0], f"it may count photons, in a histogram. {_ASK}")
            if (np.diff(others[0].values.real) > 0).all():  # It numbers the shots.
                table, numeric = without(others[0]), [c for c in numeric if c is not others[0]]
    repeats = named if len(numeric) > 1 else []
    if histogram is None and not repeats and _may_be_histogram(numeric):
        problem = "no pattern before it repeats, so this may be a histogram."
        table.refuse(numeric[-1], f"{problem} {_ASK}")
    repeats = repeats or (numeric[-1:] if histogram else [])
    return (repeats[0], without(repeats[0])) if repeats else (None, table)


def _of_table(table: Table, repeats: Column | None, channel: Any, for_means: bool) -> Shots:
    weights = _counts(table, repeats, "") if repeats else None
    if weights is not None and all(c.is_text or c.label.quantity == "note" for c in table.columns):
        return _by_photon_number(weights, table.name)
    if channel is not None:
        columns = {column.name: column for column in table.columns}
        bins = [chosen(table.name, columns, each)[1] for each in listed(channel)]
    else:
        bins = (
            table.columns if repeats and len(table.columns) == 1 else bins_of(table, bool(repeats))
        )
    shots = [_counts(table, column, f", bin {at}", for_means) for at, column in enumerate(bins)]
    numbers = [re.findall(r"\d{1,9}", column.label.text) for column in bins]
    names = [column.name for column in bins]
    reading = (
        f"{table.name}: {', '.join(names) if len(names) < 7 else f'{names[0]} to {names[-1]}'}"
    )
    reading += f", weighted by {repeats.name}" if repeats else ""
    firsts = [int(own[0]) for own in numbers if own]
    return Shots(np.column_stack(shots), weights, firsts, reading, table.lines)


def _may_be_histogram(columns: list[Column]) -> bool:
    if not columns or len(columns[0].values) > 100_000 or columns[-1].label.quantity == "bin":
        return False
    *patterns, last = (column.values.real for column in columns)
    if not patterns:
        return _is_outsize(last)
    is_distinct = len(np.unique(np.column_stack(patterns), axis=0)) == len(last)
    is_sorted = (np.diff(patterns[0]) >= 0).all() and columns[0].label.quantity != "step"
    is_list = is_sorted and len(last) < 200 and last.min() > 0
    return is_distinct and bool(is_list or last.max() > 10 * np.max(patterns))


def _counts(table: Table, column: Column, place: str, may_be_means: bool = False) -> np.ndarray:
    if column.is_empty:
        table.refuse(column, "it is empty. Fill it in, or delete it.", 0)
    if column.values.dtype.kind != "f" or column.label.unit:
        table.refuse(column, "a photon count is a real number without a unit.", 0)
    if (is_bad := _is_no_count(column.values, may_be_means)).any():
        row = int(is_bad.argmax())
        problem = f"{column.values[row]:g} is no count{place and f' (shot {row}{place})'}."
        table.refuse(column, f"{problem} Give whole numbers, with no mark between thousands.", row)
    return compact(column.values[:, None], str(column), may_be_means)[:, 0]
