"""Traces against time, as oscilloscopes and programs save them."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.files.measured.choosing import (
    chosen,
    ends_of,
    is_called,
    listed,
    rows_within,
    stated_unit,
    values_at,
    with_claims,
)
from qornn_torch.files.reading import PathLike
from qornn_torch.files.tables import cells
from qornn_torch.files.tables.formats import read_tables
from qornn_torch.files.tables.table import Column, Table
from qornn_torch.text.numbers import number_in
from qornn_torch.text.units import Unit

_FEWEST_CLIPPED = 6
_OF_A_SCOPE = re.compile(
    r"(?i)\b(ch(annel)? ?[\da-d]v?\b|volt|ampl\b|(oscillo)?scope)|[(\[].?a[)\]]"
)
_SPACINGS = {"dt|tinterval|x?increment|sampleinterval": 1, "fs|sampl(e|ing)rate": -1}
_JITTER = 0.2  # Of a step. Times are often printed with few digits.


class Trace(NamedTuple):
    """``samples`` is ``(runs, steps, wires)``, in ``unit``. ``spacing`` is in seconds."""

    samples: np.ndarray
    unit: Unit | None
    spacing: float | None
    reading: str
    is_from_scope: bool = False
    others: tuple[str, ...] = ()  # The channels that were not read.
    lines: np.ndarray | None = None

    def require_shot_noise_units(self) -> None:
        if self.unit or self.is_from_scope:
            raise InputError(
                f"{self.reading}: what a scope records needs vacuum, a trace of the shot noise or "
                "its variance. In shot-noise units, that is 1."
            )
        if not 1e-2 < (variance := self.samples.var((0, 1)).min()) < 1e4:
            message = f"{self.reading} is taken in shot-noise units, but its variance is"
            warnings.warn(f"{message} {variance:.3g}. Give vacuum.", InputWarning, stacklevel=3)

    def matched(self, other: "Trace", name: str) -> np.ndarray:
        """The samples of ``other`` in this trace's unit."""
        if bool(self.unit) != bool(other.unit):
            raise InputError(f"Only one of {self.reading} and its {name} trace says its unit.")
        if self.spacing and other.spacing and abs(self.spacing / other.spacing - 1) > 1e-3:
            raise InputError(f"The {name} trace is sampled at another rate: {other.reading}.")
        return other.samples * (other.unit.size / self.unit.size if self.unit and other.unit else 1)


def read_trace(
    path: PathLike, channel: Any, columns: Any, window: Any, is_lenient: bool = False
) -> Trace:
    """With ``is_lenient``, a file's only channel is taken, whatever its name."""
    table = with_claims(read_tables(path, columns)[0], channel)
    axes, channels = _axes_and_channels(table, listed(channel))
    places = {column.place: name for name, column in channels.items()}
    wanted = [places.get(str(each), each) for each in listed(channel)]
    wanted = [None] if is_lenient and len(channels) == 1 else wanted
    names, picked = zip(*(chosen(table.name, channels, each) for each in wanted), strict=True)
    if len({column.values.shape for column in picked}) > 1:
        raise ShapeError(f"The channels {', '.join(names)} of {table.name} differ in length.")
    shape = picked[0].values.shape
    steps = shape[0] if len(shape) == 1 else shape[1]
    axes = [axis for axis in axes if len(axis.values) == steps]
    rows = _rows(table, axes, steps, window)
    spacing = [_spacing(table, axis, rows) for axis in axes] + [_stated_spacing(table)]
    stated = stated_unit(table, "y")
    units = [c.label.unit or (stated if isinstance(stated, Unit) else None) for c in picked]
    for column, unit in zip(picked, units, strict=True):
        if (unit and unit.kind != "voltage") or np.iscomplexobj(column.values) or unit != units[0]:
            table.refuse(column, "homodyne samples are real, all in one unit of volts or in none.")
    if table.gap and not axes:
        message = f"Line {table.gap} of {table.name} has only empty cells, and counts as no sample."
        warnings.warn(message, InputWarning, stacklevel=3)
    samples = np.concatenate([_samples(table, column, rows) for column in picked], -1)
    seconds = next(filter(None, spacing), None)
    reading = f"{table.name}{': ' + ', '.join(names) if names[0] != 'the array' else ''}"
    reading += f", in {units[0].name}" if units[0] else ""
    reading += f", {seconds:.6g} s apart" if seconds else ""
    reading += f", rows {rows[0]:,} to {rows[-1]:,}" * (window is not None)
    said = " ".join([*names, *(table.preamble or {}).values()]) if table.lines is not None else ""
    is_from_scope = bool(table.instrument or stated or _OF_A_SCOPE.search(said))
    return Trace(
        samples,
        units[0],
        seconds,
        reading,
        is_from_scope,
        tuple(n for n in channels if n not in names),
        table.lines[rows] if table.lines is not None and len(shape) == 1 else None,
    )


def read_columns(path: PathLike) -> np.ndarray:
    """A number for each step and column, such as angles or controls. Angles come in radians."""
    table = read_tables(path)[0]
    _, channels = _axes_and_channels(table, [], may_guess=False)
    if not channels or len({c.values.shape for c in channels.values()}) > 1:
        raise ShapeError(f"{table.name} must hold columns of one length.")
    for column in channels.values():
        if (unit := column.label.unit) and unit.kind not in ("angle", "ratio"):
            table.refuse(column, f"it must be plain numbers, angles or per cent, not {unit.name}.")
    sizes = [c.label.unit.size if c.label.unit else 1 for c in channels.values()]
    return np.column_stack([values_at(table, column) for column in channels.values()]) * sizes


def _axes_and_channels(
    table: Table, wanted: list[Any], may_guess: bool = True
) -> tuple[list[Column], dict[str, Column]]:
    axes, channels = [], dict[str, Column]()
    may_guess = may_guess and not any(map(_is_time, table.columns))
    for column in table.columns:
        label, is_asked = column.label, any(is_called(column.name, each) for each in wanted)
        if label.quantity == "note" or (column.is_text and cells.is_clock(column.values[0])):
            continue
        if label.quantity == "frequency" and not label.puzzle:
            table.refuse(column, "it is a frequency, so this is a spectrum, and no trace in time.")
        # A trigger or a ramp rises too. So only the first that rises may be a time without a name.
        may_be_time = may_guess and label.quantity != "bin" and not label.unit
        may_be_axis = (may_be_time or label.quantity in ("step", "time")) and _rises(column)
        if not is_asked and (_is_time(column) or may_be_axis):
            axes.append(column)
            may_guess = may_guess and bool((np.diff(column.values) == 1).all())
        else:
            channels[column.name + f" ({column.place})" * (column.name in channels)] = column
    return axes, channels


def _is_time(column: Column) -> bool:
    label, is_real = column.label, column.values.ndim == 1 and column.values.dtype.kind == "f"
    return is_real and label.quantity == "time" and (len(label.text) > 1 or _rises(column))


def _rises(column: Column) -> bool:
    """As no noise does, and in more steps than an edge."""
    if column.values.ndim > 1 or column.values.dtype.kind != "f" or len(column.values) < 16:
        return False
    steps = np.diff(column.values)
    return (steps >= 0).mean() > 0.9 and (steps > 0).sum() > 8 + 10 * (steps < 0).sum()


def _seconds(table: Table, axis: Column) -> float | None:
    """In one unit of ``axis``, if that is known."""
    if axis.label.quantity == "step" and not axis.label.unit:
        return None
    if isinstance(unit := axis.label.unit or stated_unit(table, "x"), Unit):
        if unit.kind != "time":
            table.refuse(axis, f"it rises as a time does, but is in {unit.name}.")
        return unit.size
    return 1.0 if np.nanmax(np.abs(np.diff(axis.values[:100]))) < 1e-4 else None


def _stated_spacing(table: Table) -> float | None:
    for pattern, power in _SPACINGS.items():
        text = re.sub(r"(?i)sa/s", "Hz", table.setting(pattern) or "")
        if (found := number_in(text)) and found.value.real > 0:
            return (found.value.real * (found.unit.size if found.unit else 1)) ** power
    return None


def _rows(table: Table, axes: list[Column], steps: int, window: Any) -> np.ndarray:
    if window is None:
        return np.arange(steps)
    ends, times = ends_of(window), [axis for axis in axes if axis.label.quantity != "step"]
    axis = times[0].values if times else np.arange(steps)
    if unit := ends[0][1]:
        size = _seconds(table, times[0]) if times else _stated_spacing(table)
        if not size or any(own is None or own.kind != "time" for _, own in ends):
            raise InputError(f"A window in {unit.name} needs times with a unit in {table.name}.")
        ends = [(value * (own or unit).size / size, None) for value, own in ends]
    rows = rows_within(table.name, axis, [value for value, _ in ends], "")
    return np.arange(rows[0], rows[-1] + 1)


def _spacing(table: Table, axis: Column, rows: np.ndarray) -> float | None:
    """In seconds, if the axis has a unit. It must be even."""
    times = values_at(table, axis, rows)
    if len(times) < 2:
        return None
    steps, usual = np.diff(times), float(np.median(np.diff(times)))
    size, stated, largest = _seconds(table, axis), _stated_spacing(table), np.abs(times).max()
    # Five digits can't tell the times of a long record apart, but can confirm the stated spacing.
    if size and stated and 1e-4 * largest * size > _JITTER * stated:
        grid = times[0] + stated / size * np.arange(len(times))
        if (steps >= 0).all() and np.abs(times - grid).max() <= 1e-4 * largest:
            return stated
    if len(bad := np.flatnonzero(np.abs(steps - usual) > 0.5 * abs(usual))) or not usual > 0:
        at = int(bad[0]) if len(bad) else 0
        kind = "there is a gap" if steps[at] > usual else "the time axis is uneven"
        kind = "the time axis is uneven, or has too few digits" if not steps[at] else kind
        problem = f"{kind}: it steps by {steps[at]:.6g}, where it usually steps by {usual:.6g}."
        table.refuse(axis, f"{problem} Choose a window on one side.", int(rows[at + 1]))
    mean = (times[-1] - times[0]) / len(steps)
    off = np.abs(times - times[0] - mean * np.arange(len(times)))
    if off.max() > 2 * _JITTER * mean:
        problem = f"the time axis is uneven: here it is {off.max() / mean:.2g} steps off."
        table.refuse(axis, f"{problem} Choose a window where it is even.", int(rows[off.argmax()]))
    return mean * size if size else None


def _samples(table: Table, column: Column, rows: np.ndarray) -> np.ndarray:
    if column.values.ndim > 1:  # A row for each run.
        runs = np.atleast_3d(column.values)[:, rows]
        if not (np.abs(runs) < 1e37).all():
            table.refuse(column, "a value is missing, a NaN or an overload.")
        return runs
    values = values_at(table, column, rows)
    if found := saturation(values):
        table.refuse(column, found[1], int(rows[found[0]]))
    return values[None, :, None]


def saturation(values: np.ndarray) -> tuple[int, str] | None:
    """Where noise first piles up at its highest or lowest value, and what to say about it."""
    for end, inward in ((values.max(), np.max), (values.min(), np.min)):
        if (count := int((is_end := values == end).sum())) < _FEWEST_CLIPPED:
            continue
        # A converter's steps repeat values too, but fewer toward the ends.
        beside = 0 if count == len(values) else int((values == inward(values[~is_end])).sum())
        if (
            count > beside + 3 * (count + beside) ** 0.5
            or not beside
            or (beside == 1 and count > 6)
        ):
            return int(is_end.argmax()), (
                f"the trace is saturated: {count:,} samples are exactly {end:g}, the first of them "
                "here. Record with a wider range, or choose a window without them."
            )
    return None
