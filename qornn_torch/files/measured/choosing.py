"""Choosing a channel and a window. What the user names wins over any guess."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import numpy as np

from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.files.tables.cells import key
from qornn_torch.files.tables.column_names import label_of
from qornn_torch.files.tables.formats import read_tables
from qornn_torch.files.tables.table import Column, Table
from qornn_torch.tensors import plain
from qornn_torch.text.numbers import number_in
from qornn_torch.text.units import Unit, folded

T = TypeVar("T")

_MOST_LISTED = 20
_STATED = {"x": "(horizontal|xaxis|x)units?", "y": "(vertical|yaxis|y)units?"}
_NUMBERED = re.compile(r"[^\d(\[]*\d+\s*([(\[].*)?")  # As CH2 (V), but not LO 2 mW.


def listed(channel: Any) -> list[Any]:
    return plain(channel) if isinstance(plain(channel), list) else [plain(channel)]


def is_file(vacuum: str | os.PathLike[str]) -> bool:
    """Or else it names a channel."""
    is_named = re.search(r"(?i)\.([ct]sv|txt|dat|asc|np[yz]|mat|h(df)?5)$", os.fspath(vacuum))
    return (
        not isinstance(vacuum, str) or bool(is_named) or os.path.isfile(os.path.expanduser(vacuum))
    )


def is_called(name: str, wanted: Any) -> bool:
    """With or without its unit."""
    return wanted is not None and key(wanted) in (key(name), key(re.sub(r"[(\[].*", "", name)))


def with_claims(table: Table, channel: Any) -> Table:
    """A column that passed for a note is data if it is asked for, or may be a trace."""
    columns = list(table.columns)
    for at, column in enumerate(columns):
        is_asked = any(is_called(column.name, each) for each in listed(channel))
        is_likely = column.label.may_be_data and not column.is_text
        if column.label.quantity == "note" and (is_asked or is_likely):
            columns[at] = column._replace(label=label_of(column.label.text, is_data=True))
    return table._replace(columns=columns)


def chosen(where: str, channels: Mapping[str, T], wanted: Any) -> tuple[str, T]:
    """By its name, by the number in its name or, unless they have numbers, by its place from 1."""
    names = list(channels)
    shown = ", ".join(names[:_MOST_LISTED]) + (", and more" if names[_MOST_LISTED:] else "")
    if not names:
        raise InputError(f"{where} has no column of data.")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"{where} has {len(names)} channels: {shown}. Which one? Give it as channel."
        )
    found = [name for name in names if wanted is None or key(name) == key(wanted)]
    found = found or [name for name in names if is_called(name, wanted)]
    found = found or [name for name in names if is_called(name, f"channel {wanted}")]
    if not found and re.fullmatch(r"\d{1,9}", str(wanted).strip()):
        found = _numbered(names, int(wanted))
        place = names.index(found[0]) + 1 if found else None
        if len(names) > 1 and found == [f"column {wanted}"] and place != int(wanted):
            message = f"In {where}, channel {wanted} is column {wanted}, which is trace {place}."
            warnings.warn(f"{message} Write 'column {wanted}' to mean that.", InputWarning, 2)
    if len(found) != 1:
        raise InputError(
            f"{where} has no one channel {wanted!s:.40}. Give one of its names: {shown}."
        )
    return found[0], channels[found[0]]


def _numbered(names: list[str], number: int) -> list[str]:
    found = [name for name in names if re.findall(r"\d+", name) == [str(number)]]
    if not any(map(_NUMBERED.fullmatch, names)):
        found += [name for at, name in enumerate(names, 1) if at == number and name not in found]
    return found


def warn_if_also_a_channel(given: Any, others: tuple[str, ...], option: str = "vacuum") -> None:
    """A number is a level, though ``channel`` takes one for a channel."""
    if isinstance(level := plain(given), int | float) and float(level).is_integer():
        noise = "shot" if option == "vacuum" else option
        for name in (each for each in others if re.findall(r"\d+", each) == [f"{level:.0f}"]):
            message = f"{option}={level:g} is taken as the level of the {noise} noise. For the"
            warnings.warn(
                f"{message} channel {name}, give that name (in Python, as text).", InputWarning, 3
            )


def require_like_headers(path: Any, vacuum: Any, columns: Any) -> None:
    """``columns`` names those of a vacuum's file too, which must not hide that its units differ."""
    if columns is None:
        return
    ours, theirs = (read_tables(each)[0].columns for each in (path, vacuum))
    for column, other in zip(ours, theirs, strict=False):
        said = [(each.label.unit, each.label.puzzle) for each in (column, other)]
        if all(map(any, said)) and said[0] != said[1]:
            raise InputError(
                f"columns would give {column.name!r:.40} of {path} and {other.name!r:.40} of "
                f"{vacuum} one unit, but theirs differ. Save both in the same unit."
            )


def stated_unit(table: Table, axis: Literal["x", "y"]) -> Unit | str | None:
    """What the settings say, for one channel or for all alike. It is text if it is not known."""
    said = table.setting(_STATED[axis])
    words = dict.fromkeys(re.sub(r"\w+ units", "", folded(said or "")).split())
    label = label_of(f"value ({' '.join(words)})")
    return said if label.puzzle or label.quantity == "unknown" else label.unit


def ends_of(window: Any) -> list[tuple[float, Unit | None]]:
    if isinstance(given := plain(window), str):
        given = re.split(r"\s*(?:\bto\b|:|;|,\s|\.\.)\s*", given.strip())
    found = [number_in(str(end)) for end in given] if isinstance(given, list) else []
    if len(found) != 2 or not all(end and isinstance(end.value, float) for end in found):
        raise InputError(f"window must be two numbers, as in (1533.7, 1536.3), not {window!r:.60}.")
    shared = next((end.unit for end in found if end and end.unit), None)
    return [(end.value.real, end.unit or shared) for end in found if end]


def rows_within(where: str, axis: np.ndarray, ends: list[float], unit: str) -> np.ndarray:
    low, high = sorted(ends)
    slack = 1e-12 * max(abs(low), abs(high))
    rows = np.flatnonzero((axis >= low - slack) & (axis <= high + slack))
    if len(rows) < 2:
        span = f"{np.nanmin(axis):g} to {np.nanmax(axis):g} {unit}".strip()
        raise InputError(
            f"The window from {low:g} to {high:g} holds {len(rows)} of the points of {where}, "
            f"which go from {span}."
        )
    return rows


def values_at(table: Table, column: Column, rows: np.ndarray | None = None) -> np.ndarray:
    """Those in the window, which must have no gap."""
    if column.is_text:
        table.refuse(column, f"it holds no numbers, but {column.values[0]!r:.40}.", 0)
    if rows is not None and (column.values.ndim > 1 or rows[-1] >= len(column.values)):
        raise ShapeError(f"In {table.name}, {column} has another shape than its axis.")
    values = column.values if rows is None else column.values[rows]
    # Instruments write 9.9e37 for an overload.
    if len(bad := np.flatnonzero(~(np.abs(values) < 1e37))):
        row = int(bad[0] if rows is None else rows[bad[0]])
        problem = "a value is missing, a NaN or an overload."
        table.refuse(column, f"{problem} Choose a window without it.", row)
    return values
