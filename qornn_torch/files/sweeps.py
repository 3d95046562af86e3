"""Sweeps against frequency or wavelength, as analysers and laser stations save them."""

import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from qornn_torch.errors import InputError, InputWarning
from qornn_torch.files import cells
from qornn_torch.files.instruments import setting
from qornn_torch.files.labels import Label, changes_meaning, label_of
from qornn_torch.files.reading import PathLike
from qornn_torch.files.sheets import (
    Sheet,
    chosen,
    ends_of,
    name_of,
    read_sheet,
    rows_within,
    values_at,
)
from qornn_torch.files.tables import Column, Table
from qornn_torch.tensors import plain
from qornn_torch.units import UNITS, Unit

LIGHT = 299_792_458.0

Roles = dict[str, Column]

_ROLES = ("real", "imaginary", "phase", "magnitude", "power", "level")
_CURE = "Name the columns with their units, as in columns='frequency (GHz), power (dB)'."
_AGREEMENT, _FEWEST_CLIPPED = 0.02, 10
_OTHER_SIGN = re.compile(r"\b(il|rl|er|od|loss|extinction|absor\w+|attenuation|squeezing)\b")
_DB = np.log(10) / 10


class Axis(NamedTuple):
    """As the file has it."""

    values: np.ndarray
    unit: Unit | None

    @property
    def hertz(self) -> np.ndarray:
        if self.unit is None:
            return self.values
        scaled = self.values * self.unit.size
        return LIGHT / scaled if self.unit.kind == "length" else scaled

    def __str__(self) -> str:
        name = "wavelength" if self.unit and self.unit.kind == "length" else "frequency"
        return f"{name} ({self.unit.name})" if self.unit else name


class Sweep(NamedTuple):
    """``values`` are linear powers or complex amplitudes. The file had them in ``unit``."""

    axis: Axis
    values: np.ndarray
    sigma: Any
    unit: Unit | None
    reading: str
    bandwidth: str | None = None
    vacuum_source: str | None = None


def in_hertz(given: Any, name: str) -> float:
    """A number, or text such as "193.4 THz" or "1550 nm"."""
    found = cells.number_in(str(plain(given)))
    kind = found.unit.kind if found and found.unit else "frequency"
    if (
        not found
        or found.value.imag
        or kind not in ("frequency", "length")
        or (kind == "length" and found.value.real <= 0)
    ):
        raise InputError(f"{name} must be a frequency or a wavelength, not {given!r:.40}.")
    return float(Axis(np.array(found.value.real), found.unit).hertz)


def read_sweep(
    path: PathLike, channel: Any, columns: Any, window: Any, sigma: Any, is_noise: bool = False
) -> Sweep:
    table, _ = sheet = read_sheet(path, columns)
    along = _axis_column(table)
    whole = _axis(sheet, along)
    rows = _rows(table, whole, window)
    axis = whole._replace(values=values_at(table, along, rows))
    name, roles = chosen(table.name, _channels(table, along), channel)
    if any(column.values.shape != along.values.shape for column in roles.values()):
        raise InputError(f"In {table.name}, {name} has another shape than {along}.")
    values, unit, form = _values(sheet, roles, rows, is_noise)
    if sigma is not None:
        if isinstance(sigma, str):
            sigma = _named_sigma(table, sigma, rows, unit)
        sigma = np.asarray(plain(sigma), float)
        if sigma.shape not in ((), values.shape):
            raise InputError(
                "sigma must be one number, a column, or one for each point in the window."
            )
        if unit and unit.kind == "decibels":
            sigma = sigma * _DB * np.abs(values) / (1 + np.iscomplexobj(values))
        else:
            sigma = (
                sigma * (unit.size if unit else 1) * (2 * values**0.5 if "squared" in form else 1)
            )
    span = f"{axis.values.min():.10g} to {axis.values.max():.10g} "
    span += axis.unit.name if axis.unit else ""
    reading = f"{table.name}: {name}, {form}, at {span.strip()}"
    reading += "".join(
        f", without {name_of(c)}" for c in table.columns if _is_side(c) and sigma is None
    )
    return Sweep(
        axis,
        values,
        sigma,
        unit,
        reading,
        setting(sheet.settings, "rbw|res(olution)?(bw|bandwidth)"),
    )


def _named_sigma(table: Table, given: str, rows: np.ndarray, unit: Unit | None) -> Any:
    """A number with its unit, or a column."""
    if (typed := cells.number_in(given)) is not None:
        values, own = np.array(typed.value.real), typed.unit
    else:
        column = chosen(table.name, {name_of(each): each for each in table.columns}, given)[1]
        if column.is_text:  # The table's reader leaves a side column as it was written.
            numbers = [
                found.value.real if found else np.nan
                for found in map(cells.number_in, column.values)
            ]
            column = column._replace(values=np.array(numbers))
        values, own = values_at(table, column, rows), column.label.unit
    if own and own != unit and not (unit and own.kind == unit.kind == "decibels"):
        raise InputError(f"sigma is in {own.name}, but must be in the unit of the values.")
    return values


def read_noise(
    path: PathLike, channel: Any, columns: Any, window: Any, sigma: Any, vacuum: Any
) -> Sweep:
    """Over the ``vacuum``: a level, a channel or a file."""
    sweep = read_sweep(path, channel, columns, window, sigma, is_noise=True)
    unit, is_in_db = sweep.unit, bool(sweep.unit and sweep.unit.kind == "decibels")
    if np.iscomplexobj(sweep.values):
        raise InputError(f"{path} holds complex amplitudes, but a noise spectrum is a power.")
    if vacuum is None:
        if (unit and unit.name not in ("dB", "per cent")) or not 1e-3 < np.median(
            sweep.values
        ) < 1e4:
            raise InputError(
                f"{path} is not relative to the shot noise, so it needs vacuum: its level, or the "
                "channel or the file that has it."
            )
        return sweep
    if isinstance(vacuum, str | os.PathLike):
        is_file = os.path.isfile(os.path.expanduser(vacuum)) or "." in os.fspath(vacuum)
        source = (vacuum, channel) if is_file else (path, vacuum)
        if (
            is_file
            and len(_channels(own := read_sheet(vacuum, columns).table, _axis_column(own))) == 1
        ):
            source = vacuum, None
        other = read_sweep(source[0], source[1], columns, window, None, is_noise=True)
        if len(other.values) != len(sweep.values) or not np.allclose(
            other.axis.hertz, sweep.axis.hertz, 1e-6, 0
        ):
            raise InputError(f"The vacuum in {vacuum} has other frequencies than {path}.")
        if (
            np.array_equal(other.values, sweep.values)
            or bool(other.unit) != bool(unit)
            or not (other.values.real > 0).all()
        ):
            raise InputError(
                f"The vacuum in {vacuum} is the spectrum itself, is not positive, or "
                "lacks its unit."
            )
        if sweep.bandwidth and other.bandwidth and sweep.bandwidth != other.bandwidth:
            raise InputError(
                f"The vacuum has an RBW of {other.bandwidth}, but {path} of {sweep.bandwidth}."
            )
        # Dividing by a noisy trace raises the ratio by its relative variance, and adds that noise.
        variance = _relative_variance(other.values)
        level, said = other.values * np.exp(variance), other.reading
        if sweep.sigma is not None:
            sweep = sweep._replace(sigma=np.hypot(sweep.sigma, sweep.values * variance**0.5))
        sweep = sweep._replace(vacuum_source=other.reading)
    else:
        level = np.asarray(plain(vacuum), float)
        level, said = (
            (10 ** (level / 10) if is_in_db else level) * (unit.size if unit else 1),
            "the given level",
        )
        if level.shape not in ((), sweep.values.shape) or not (level > 0).all():
            raise InputError(
                "vacuum must be a power: one level, or one for each point in the window."
            )
    spread = None if sweep.sigma is None else sweep.sigma / level
    return sweep._replace(
        values=sweep.values / level, sigma=spread, reading=f"{sweep.reading}; over {said}"
    )


def _relative_variance(powers: np.ndarray) -> float:
    """Of a smooth trace's noise, from points that are far enough apart to be independent."""
    lag, logs = max(len(powers) // 100, 1), np.log(powers)
    bends = logs[2 * lag :] - 2 * logs[lag:-lag] + logs[: -2 * lag]
    return float((np.median(np.abs(bends)) / 0.6745) ** 2 / 6) if len(bends) > 10 else 0.0


def _is_side(column: Column) -> bool:
    """A lone T is a transmission here, and no time."""
    label = column.label
    is_time = label.quantity == "time" and (
        label.words[0] != "t" or bool(label.unit and label.unit.kind == "time")
    )
    return (
        is_time
        or label.quantity == "note"
        or label.words in (["index"], ["row"], ["no"], ["point"])
    )


def _axis_column(table: Table) -> Column:
    named = [c for c in table.columns if c.label.quantity == "frequency" and not c.is_text]
    if not named and (timed := [c for c in table.columns if c.label.quantity == "time"]):
        table.refuse(timed[0], f"it is a time, but a sweep has frequencies or wavelengths. {_CURE}")
    for each in table.columns * (not named):
        if each.label.quantity == "frequency":
            values_at(table, each)  # It names the cell that is no number.
    column = (named or table.columns)[0]
    values = column.values.real if not column.is_text and not column.values.imag.any() else None
    if (
        values is None
        or values.ndim != 1
        or len(table.columns) < 2
        or column.label.quantity == "step"
    ):
        raise InputError(
            f"{table.name} needs a column of frequencies or wavelengths, and one of data."
        )
    if not named and len({*np.sign(np.diff(values[np.isfinite(values)]))} - {0}) != 1:
        table.refuse(column, f"it neither rises nor falls, as a frequency does. {_CURE}")
    if column.label.puzzle or {"omega", "ω", "wavenumber", "angular"} & {*column.label.words}:
        table.refuse(
            column, f"it must be a plain frequency or a wavelength, in a known unit. {_CURE}"
        )
    return column._replace(values=values)


def _stated(sheet: Sheet, pattern: str) -> Unit | None:
    return UNITS.get((setting(sheet.settings, pattern) or "").lower().split(" ")[0])


def _axis(sheet: Sheet, column: Column) -> Axis:
    unit, values = column.label.unit or _stated(sheet, "(horizontal|xaxis|x)units?"), column.values
    if unit is None and {"wavelength", "wavelengths", "wl", "lambda", "λ"} & {*column.label.words}:
        # Light is between 0.2 and 20 micrometres, which only one unit can give.
        middle = np.nanmedian(values)
        unit = next(
            (UNITS[n] for n in ("nm", "µm", "m") if 2e-7 < middle * UNITS[n].size < 2e-5), None
        )
        if unit is None:
            sheet.table.refuse(column, f"its unit is not clear. {_CURE}")
    if unit and (
        unit.kind not in ("frequency", "length") or (unit.kind == "length" and (values <= 0).any())
    ):
        sheet.table.refuse(column, f"it is no frequency and no wavelength. {_CURE}")
    return Axis(values, unit)


def _rows(table: Table, axis: Axis, window: Any) -> np.ndarray:
    if window is None:
        return np.arange(len(axis.values))
    ends = []
    for value, unit in ends_of(window):
        if unit and not axis.unit:
            raise InputError(
                f"A window in {unit.name} needs an axis with a unit in {table.name}. {_CURE}"
            )
        if unit and axis.unit and unit != axis.unit:
            hertz = in_hertz(f"{value!r} {unit.name}", "window") or 1e-300
            value = (LIGHT / hertz if axis.unit.kind == "length" else hertz) / axis.unit.size
        ends.append(value)
    return rows_within(table.name, axis.values, ends, axis.unit.name if axis.unit else "")


def _channels(table: Table, along: Column) -> dict[str, Roles]:
    """Columns whose names differ only in what part they hold are one channel."""
    groups: dict[str, list[Roles]] = {}
    for column in table.columns:
        label = column.label
        is_axis = (column.place, label.text) == (
            along.place,
            along.label.text,
        ) or label.quantity == "frequency"

        if (
            is_axis
            or _is_side(column)
            or (column.is_text and (column.is_empty or cells.is_clock(column.values[0])))
        ):
            continue
        role = (
            label.quantity
            if label.quantity in _ROLES and not np.iscomplexobj(column.values)
            else "value"
        )
        parameter = re.search(r"(?i)s[_(]?(\d),?(\d)(?!\d)", label.text)
        words = [
            w
            for w in label.words
            if w not in UNITS and w != "part" and label_of(w).quantity not in _ROLES
        ]
        own = groups.setdefault(
            "S{}{}".format(*parameter.groups()) if parameter else " ".join(words), [{}]
        )
        sizes = {"value", *_ROLES[3:]}
        if (
            role in own[-1]
            or (role in sizes and sizes & own[-1].keys())
            or ("value" in (role, *own[-1]) and own[-1])
        ):
            own.append({})
        own[-1][role] = column
    channels = dict[str, Roles]()
    for key, own in groups.items():
        for roles in own:
            first = next(iter(roles.values()))
            name = (
                name_of(first) if len(roles) == 1 else key or " ".join(map(name_of, roles.values()))
            )
            channels[f"{name} ({first.place})" if name in channels else name] = roles
    return channels


def _is_mere_name(label: Label, is_noise: bool) -> bool:
    """Whether the word that is not understood only says whose column it is."""
    word, text = label.puzzle.lower(), label.text.lower()
    is_in_db = label.unit is not None and label.unit.kind == "decibels"
    if (word == "noise" and is_noise) or (word in ("log", "logmag") and is_in_db):
        return True
    if not word.isalnum() or changes_meaning(word) or re.search(rf"[(\[/][^)\]]*{word}", text):
        return False
    return label.quantity in ("unknown", "bin") or not re.search(rf"[_ ]{word}$", text)


def _values(
    sheet: Sheet, roles: Roles, rows: np.ndarray, is_noise: bool
) -> tuple[np.ndarray, Unit | None, str]:
    """The values, the unit that they were in, and how they were read."""
    table = sheet.table
    given = {role: values_at(table, column, rows) for role, column in roles.items()}
    for column in roles.values():
        if _OTHER_SIGN.search(" ".join(column.label.words)):
            table.refuse(column, f"its sign, or what it is relative to, is not clear. {_CURE}")
        if column.label.puzzle and not _is_mere_name(column.label, is_noise):
            table.refuse(
                column, f"{column.label.puzzle!r:.30} is no unit or word that is known. {_CURE}"
            )
    size = next((role for role in ("value", *_ROLES[3:]) if role in roles), None)
    if size and np.iscomplexobj(given[size]):
        return given[size], None, "complex numbers"
    if "real" in roles and "imaginary" in roles:
        if roles["real"].label.unit != roles["imaginary"].label.unit:
            table.refuse(roles["imaginary"], f"its unit is not that of {roles['real']}. {_CURE}")
        amplitudes = given["real"] + 1j * given["imaginary"]
        _require_agreement(table, roles, given, amplitudes, rows)
        return amplitudes, None, "real and imaginary parts"
    if size is None or roles.keys() & {"real", "imaginary"}:
        table.refuse(next(iter(roles.values())), f"it is only half of an amplitude. {_CURE}")
    power, unit, form = _power(sheet, size, roles[size], given[size], is_noise)
    if "phase" not in roles:
        _warn_of_saturation(table, roles[size], given[size], rows)
        return power, unit, form
    turn, said = roles["phase"].label.unit, " ".join((table.preamble or {}).values()).lower()
    is_unclear = turn is None and (np.abs(given["phase"]).max() > 2 * np.pi + 0.01 or "deg" in said)
    if is_unclear or (turn and turn.kind != "angle") or power.min() < 0:
        table.refuse(roles["phase"], f"its unit is ambiguous, or its power is negative. {_CURE}")
    turn, form = turn or UNITS["rad"], form.removesuffix(", squared")
    return (
        power**0.5 * np.exp(1j * turn.size * given["phase"]),
        unit,
        f"{form} and phase in {turn.name}",
    )


def _power(
    sheet: Sheet, role: str, column: Column, values: np.ndarray, is_noise: bool
) -> tuple[np.ndarray, Unit | None, str]:
    unit, how = column.label.unit or _stated(sheet, "(vertical|yaxis|y)units?"), ""
    said = " ".join([*sheet.settings.values(), *(sheet.table.preamble or {}).values()]).lower()
    if unit is None and np.nanmedian(column.values) < 0:  # No power and no magnitude is negative.
        unit, how = (
            UNITS["dbm" if "dbm" in said else "db"],
            " (the file doesn't say, but it is negative)",
        )
    if unit and unit.kind == "decibels":
        return 10 ** (values.clip(max=1000) / 10) * unit.size, unit, f"in {unit.name}{how}"
    is_linear = re.search(r"\blin|ratio|variance", column.label.text.lower())
    may_be_db = (
        (is_noise and role != "power")
        or re.search(r"\bdbm?\b", said)
        or values.min() < -values.max() / 10
    )
    is_vague = role == "value" and column.label.is_spectral
    if (unit is None and ((may_be_db and not is_linear) or is_vague)) or (
        unit and unit.kind not in ("ratio", "power", "voltage")
    ):
        sheet.table.refuse(column, f"it may be a power, an amplitude or dB. {_CURE}")
    if unit and unit.kind == "voltage" and is_noise and role != "magnitude":
        sheet.table.refuse(column, f"volts may be an amplitude or a power. {_CURE}")
    values = values * (unit.size if unit else 1)
    if role == "magnitude":
        return values**2, unit, "a magnitude, squared"
    return values, unit, f"a linear power{f' in {unit.name}' if unit else ''}"


def _require_agreement(
    table: Table,
    roles: Roles,
    given: dict[str, np.ndarray],
    amplitudes: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Columns that say the same again must do so in one of the units that they may have."""
    size, turn = np.abs(amplitudes), np.exp(1j * np.angle(amplitudes))
    for role in roles.keys() - {"real", "imaginary"}:
        values = given[role]
        if role == "phase":
            readings = [size * np.exp(1j * values * each) for each in (1, np.pi / 180, np.pi)]
        else:
            readings = [
                turn * each
                for each in (values, np.abs(values) ** 0.5, 10 ** (values.clip(max=1000) / 20))
            ]
        off = min((np.abs(each - amplitudes) for each in readings), key=np.max)
        if off.max() > _AGREEMENT * size.max():
            table.refuse(
                roles[role],
                "it does not agree with the real and imaginary parts.",
                int(rows[off.argmax()]),
            )


def _warn_of_saturation(table: Table, column: Column, values: np.ndarray, rows: np.ndarray) -> None:
    for end, inward in ((values.max(), np.max), (values.min(), np.min)):
        is_end = values == end
        if (
            _FEWEST_CLIPPED <= is_end.sum() < len(values)
            and is_end.sum() > 4 * (values == inward(values[~is_end])).sum()
        ):
            warnings.warn(
                f"In {table.name}, {column} may be saturated: {is_end.sum()} points are exactly "
                f"{end:g}, the first of them point {rows[is_end.argmax()] + 1}.",
                InputWarning,
                stacklevel=5,
            )
