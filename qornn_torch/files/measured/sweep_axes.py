"""A sweep's frequencies or wavelengths, and a window in them."""

import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qornn_torch.errors import InputError
from qornn_torch.files.measured.choosing import (
    ends_of,
    rows_within,
    stated_unit,
    values_at,
)
from qornn_torch.files.tables.table import Column, Table
from qornn_torch.tensors import plain
from qornn_torch.text.numbers import number_in
from qornn_torch.text.units import UNITS, Unit

LIGHT = 299_792_458.0
CURE = "Name the columns with their units, as in columns='frequency (GHz), power (dB)'."


class Axis(NamedTuple):
    """As the file has it."""

    values: np.ndarray
    unit: Unit | None
    is_detuning: bool = False

    @property
    def hertz(self) -> np.ndarray:
        if self.unit is None:
            return self.values
        scaled = self.values * self.unit.size
        return LIGHT / scaled if self.unit.kind == "length" else scaled

    def __str__(self) -> str:
        name = "wavelength" if self.unit and self.unit.kind == "length" else "frequency"
        return f"{name} ({self.unit.name})" if self.unit else name


def in_hertz(given: Any, name: str) -> float:
    """A number, or text such as "193.4 THz" or "1550 nm"."""
    found = number_in(str(plain(given)))
    kind = found.unit.kind if found and found.unit else "frequency"
    is_valid = found and (kind == "frequency" or (kind == "length" and found.value.real > 0))
    if not found or not is_valid or found.value.imag:
        raise InputError(f"{name} must be a frequency or a wavelength, not {given!r:.40}.")
    return float(Axis(np.array(found.value.real), found.unit).hertz)


def axis_column(table: Table) -> Column:
    named = [c for c in table.columns if c.label.quantity == "frequency" and not c.is_text]
    if not named and (timed := [c for c in table.columns if c.label.quantity == "time"]):
        table.refuse(timed[0], f"it is a time, but a sweep has frequencies or wavelengths. {CURE}")
    for each in table.columns:
        if not named and each.label.quantity == "frequency":
            values_at(table, each)  # It names the cell that is no number.
    column = (named or table.columns)[0]
    is_real = not column.is_text and column.values.ndim == 1 and not column.values.imag.any()
    if not is_real or len(table.columns) < 2 or column.label.quantity == "step":
        raise InputError(f"{table.name} needs a column of frequencies or wavelengths, and data.")
    values = column.values.real
    if not named and len({*np.sign(np.diff(values[np.isfinite(values)]))} - {0}) != 1:
        table.refuse(column, f"it neither rises nor falls, as a frequency does. {CURE}")
    has_factor = re.search(r"(?i)\de[+-]?\d|10 ?(\^|\*\*)", column.label.text)
    if (
        has_factor
        or column.label.puzzle
        or {"omega", "ω", "wavenumber", "angular"} & {*column.label.words}
    ):
        table.refuse(column, f"it must be a plain frequency or wavelength, in a known unit. {CURE}")
    return column._replace(values=values)


def split_at_axes(table: Table) -> list[Table]:
    """Traces that stand side by side may each have their own frequencies."""
    is_axis = [
        column.label.quantity == "frequency" and not column.is_text for column in table.columns
    ]
    starts = [at for at in range(1, len(is_axis) - 1) if is_axis[at] and not is_axis[at - 1]]
    starts = [at for at in starts if any(is_axis[:at]) and table.lines is not None]
    return [table._replace(columns=table.columns[a:b]) for a, b in pairwise([0, *starts, None])]


def axis_of(table: Table, column: Column) -> Axis:
    unit, values = column.label.unit or stated_unit(table, "x"), column.values
    if isinstance(unit, str):
        table.refuse(column, f"its unit, {unit!r:.30}, is not known. {CURE}")
    if unit is None and {"wavelength", "wavelengths", "wl", "lambda", "λ"} & {*column.label.words}:
        # Light is between 0.2 and 20 micrometres, which only one unit can give.
        middle, units = np.nanmedian(values), (UNITS["nm"], UNITS["µm"], UNITS["m"])
        if not (unit := next((each for each in units if 2e-7 < middle * each.size < 2e-5), None)):
            table.refuse(column, f"its unit is not clear. {CURE}")
    if unit and unit.kind != "frequency" and (unit.kind != "length" or (values <= 0).any()):
        table.refuse(column, f"it is no frequency and no wavelength. {CURE}")
    is_detuning = bool({"detuning", "offset"} & {*column.label.words})
    if unit and unit.kind == "length" and is_detuning:
        table.refuse(column, "it is a difference of wavelengths. Give wavelengths or frequencies.")
    return Axis(values, unit, is_detuning)


def rows_in(table: Table, axis: Axis, window: Any) -> np.ndarray:
    if table.lines is not None and len(table.lines) == len(axis.values) > 20:
        # As markers are: a few rows that stand apart at the end, and don't go on with the sweep.
        turns = np.flatnonzero(np.diff(axis.values) * (axis.values[1] - axis.values[0]) < 0) + 1
        if (
            len(turns)
            and turns[0] > 0.8 * len(axis.values)
            and np.diff(table.lines)[turns[0] - 1] > 1
        ):
            line = table.lines[turns[0]]
            raise InputError(
                f"Line {line} of {table.name} is no part of the sweep above it. Delete it."
            )
    if window is None:
        return np.arange(len(axis.values))
    ends = []
    for value, unit in ends_of(window):
        if unit and not axis.unit:
            raise InputError(f"A window in {unit.name} needs a unit in {table.name}. {CURE}")
        if unit and axis.unit and unit != axis.unit:
            hertz = in_hertz(f"{value!r} {unit.name}", "window") or 1e-300
            value = (LIGHT / hertz if axis.unit.kind == "length" else hertz) / axis.unit.size
        ends.append(value)
    return rows_within(table.name, axis.values, ends, axis.unit.name if axis.unit else "")
