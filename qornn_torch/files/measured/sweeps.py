"""Sweeps against frequency or wavelength, as analysers and laser stations save them."""

import os
import re
from typing import Any, NamedTuple

import numpy as np

from qornn_torch.errors import InputError
from qornn_torch.files.measured.choosing import (
    chosen,
    is_called,
    is_file,
    require_like_headers,
    values_at,
    warn_if_also_a_channel,
    with_claims,
)
from qornn_torch.files.measured.sweep_axes import Axis, axis_column, axis_of, rows_in, split_at_axes
from qornn_torch.files.measured.sweep_values import Roles, channels_of, is_side, values_of
from qornn_torch.files.reading import PathLike
from qornn_torch.files.tables.formats import read_tables
from qornn_torch.files.tables.table import Column, Table
from qornn_torch.tensors import plain
from qornn_torch.text.numbers import number_in
from qornn_torch.text.units import Unit

_BANDWIDTH = re.compile(r"(?i)\b(?:rbw|resolution bandwidth)\W+([\d.]+ ?[km]?hz)")
_DB = np.log(10) / 10


class Sweep(NamedTuple):
    """``values`` are linear powers or complex amplitudes. The file had them in ``unit``."""

    axis: Axis
    values: np.ndarray
    sigma: Any
    unit: Unit | None
    reading: str
    bandwidth: str | None = None
    is_squared: bool = False
    lines: np.ndarray | None = None
    others: tuple[str, ...] = ()  # The channels that were not read.


def read_sweep(
    path: PathLike,
    channel: Any,
    columns: Any,
    window: Any,
    sigma: Any,
    is_noise: bool = False,
    is_lenient: bool = False,
) -> Sweep:
    """With ``is_lenient``, a file's only channel is taken, whatever its name."""
    channels: dict[str, tuple[Table, Column, Roles]] = {}
    for section in read_tables(path, columns):
        for table in split_at_axes(with_claims(section, channel)):
            along = axis_column(table)
            for name, roles in channels_of(table, along, channel):
                for suffix in (next(iter(roles.values())).place, f"number {len(channels) + 1}"):
                    name += f" ({suffix})" if name in channels else ""
                channels[name] = table, along, roles
    channel = None if is_lenient and len(channels) == 1 else channel
    name, (table, along, roles) = chosen(table.name, channels, channel)
    whole = axis_of(table, along)
    rows = rows_in(table, whole, window)
    axis = whole._replace(values=values_at(table, along, rows))
    if any(column.values.shape != along.values.shape for column in roles.values()):
        raise InputError(f"In {table.name}, {name} has another shape than {along}.")
    values, unit, form = values_of(table, roles, rows, is_noise)
    if sigma is not None:
        if isinstance(sigma, str):
            sigma = _named_sigma(table, sigma, rows, unit)
        sigma = np.asarray(plain(sigma), float)
        if sigma.shape not in ((), values.shape):
            raise InputError(
                "sigma must be a number, a column, or one for each point in the window."
            )
        if unit and unit.kind == "decibels":
            sigma = sigma * _DB * np.abs(values) / (1 + np.iscomplexobj(values))
        else:
            slope = 2 * values**0.5 if "squared" in form else 1
            sigma = sigma * (unit.size if unit else 1) * slope
    span = f"{axis.values.min():.10g} to {axis.values.max():.10g} "
    span += axis.unit.name if axis.unit else ""
    sides = [c.name for c in table.columns if is_side(c) and c.name != name and sigma is None]
    reading = ", without ".join([f"{table.name}: {name}, {form}, at {span.strip()}", *sides])
    bandwidth = table.setting("rbw|res(olution)?(bw|bandwidth)")
    if not bandwidth and (said := _BANDWIDTH.search("\n".join((table.preamble or {}).values()))):
        bandwidth = said[1]
    others = tuple(each for each in channels if each != name)
    lines = table.lines[rows] if table.lines is not None and len(table.lines) > rows[-1] else None
    return Sweep(axis, values, sigma, unit, reading, bandwidth, "squared" in form, lines, others)


def _named_sigma(table: Table, given: str, rows: np.ndarray, unit: Unit | None) -> Any:
    """A number with its unit, or a column."""
    if (typed := number_in(given)) is not None:
        values, own = np.array(typed.value.real), typed.unit
    else:
        column = chosen(table.name, {each.name: each for each in table.columns}, given)[1]
        values, own = values_at(table, column, rows), column.label.unit
    if own and own != unit and not (unit and own.kind == unit.kind == "decibels"):
        raise InputError(f"sigma is in {own.name}, but must be in the unit of the values.")
    return values


def read_noise(
    path: PathLike, channel: Any, columns: Any, window: Any, sigma: Any, levels: dict[str, Any]
) -> tuple[Sweep, dict[str, Any]]:
    """Also the ``levels`` of the vacuum and the dark noise, on the sweep's linear scale.

    Each is given as a number in the file's unit, as a channel or as a file.
    """
    sweep = read_sweep(path, channel, columns, window, sigma, is_noise=True)
    unit, found = sweep.unit, {}
    if np.iscomplexobj(sweep.values):
        raise InputError(f"{path} holds complex amplitudes, but a noise spectrum is a power.")
    is_absolute = (unit and unit.base != "ratio") or not 1e-3 < np.median(sweep.values) < 1e4
    if levels["vacuum"] is None and is_absolute:
        raise InputError(
            f"{path} is not relative to the shot noise, so it needs vacuum: its level, or the "
            "channel or the file that has it."
        )
    for name, given in levels.items():
        if given is None:
            continue
        typed = number_in(given) if isinstance(given, str) and not is_file(given) else None
        if typed and typed.unit and not any(is_called(each, given) for each in sweep.others):
            found[name], said = _level(sweep, name, typed.value.real, typed.unit), given
        elif isinstance(given, str | os.PathLike):
            if is_file(given):
                require_like_headers(path, given, columns)
                other = read_sweep(given, channel, columns, window, None, True, is_lenient=True)
            else:
                other = read_sweep(path, given, columns, window, None, is_noise=True)
            if problem := _mismatch(sweep, other):
                raise InputError(f"The {name} in {given} does not suit {path}: {problem}.")
            found[name], said = other.values, other.reading
        else:
            warn_if_also_a_channel(given, sweep.others, name)
            found[name], said = _level(sweep, name, plain(given), unit), "the given level"
        word = "over" if name == "vacuum" else "with the dark noise of"
        sweep = sweep._replace(reading=f"{sweep.reading}; {word} {said}")
    return sweep, found


def _level(sweep: Sweep, name: str, given: Any, unit: Unit | None) -> np.ndarray:
    if (unit and unit.base) != (sweep.unit and sweep.unit.base):
        raise InputError(f"{name} has another kind of unit than the spectrum.")
    level = np.asarray(given, float)
    if unit and unit.kind == "decibels":
        return 10 ** (level / 10) * unit.size
    level = level * (unit.size if unit else 1)
    is_amplitude = sweep.is_squared or (unit and unit != sweep.unit and unit.kind == "voltage")
    return level * np.abs(level) if is_amplitude else level


def _mismatch(sweep: Sweep, vacuum: Sweep) -> str | None:
    ours, theirs = sweep.axis.hertz, vacuum.axis.hertz
    if len(ours) != len(theirs) or not np.allclose(theirs, ours, 1e-6, 0):
        return "it has other frequencies"
    if (sweep.unit and sweep.unit.base) != (vacuum.unit and vacuum.unit.base):
        return "it lacks its unit, or has one of another kind"
    if np.array_equal(vacuum.values, sweep.values) or not (vacuum.values.real > 0).all():
        return "it is the spectrum itself, or is not positive"
    if sweep.bandwidth and vacuum.bandwidth and sweep.bandwidth != vacuum.bandwidth:
        return f"it has an RBW of {vacuum.bandwidth}, not {sweep.bandwidth}"
    return None
