"""Measured impulse responses, as instruments, spreadsheets and MATLAB save them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.arrays import open_arrays
from qornn_torch.files.columns import Column, read_columns
from qornn_torch.files.matlab import read_matlab
from qornn_torch.files.reading import PathLike, existing_file
from qornn_torch.nn.filter import checked_taps

# What a column holds, by a word of its name. The first match counts.
_ROLES = {
    "frequency": r"freq\w*|[kmgt]?hz|wavelength|nm",
    "time": r"time\w*|zeit|[fpnuµμm]s|sec\w*",
    "imaginary": r"im|imag\w*|quadrature",
    "real": r"re|real\w*|inphase|in phase",
    "phase": r"phase\w*|arg\w*|ang|angle|phi|φ|theta|deg\w*|rad|radians?|°",
    "decibels": r"db",
    "power": r"power|intensity",
    "magnitude": r"mag\w*|abs\w*|amp|ampl\w*|modulus|betrag|\|",
    "step": r"steps?|index|idx|lags?|delay|samples?|bins?|no|nr",
}
_LETTERS = {"k": "step", "n": "step", "": "step", "t": "time", "i": "real", "q": "imaginary"}
_HEADERS = "'real, imag' or 'magnitude, phase (rad)'"


class Response(NamedTuple):
    taps: np.ndarray
    reading: str  # How the file was understood.


def load_response(path: PathLike) -> np.ndarray:
    """The complex taps of a passive channel, from a table, an ``.npy`` or a ``.mat``."""
    return response_of(read_numbers(path), str(path)).taps


def read_numbers(path: PathLike) -> np.ndarray | list[Column]:
    """The one array in a file, or the columns of its table."""
    path = existing_file(path, limits.MAX_TABLE_BYTES)
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        with open_arrays(path) as arrays:
            limits.require_count(f"The size of {path}", arrays[""].size, 0, 4 * limits.MAX_MODES**2)
            return arrays[""].read()
    if start.startswith(b"PK"):
        raise InputError(f"{path} is a workbook or an archive. Save it as .csv, .npy or .mat.")
    if start == b"MATLAB" or Path(path).suffix.lower() == ".mat":
        return read_matlab(path)
    return read_columns(path)


def response_of(content: np.ndarray | list[Column], name: str) -> Response:
    if isinstance(content, np.ndarray):
        table = np.atleast_1d(content.squeeze())
        if table.ndim > 2 or (table.ndim == 2 and min(table.shape) > 3) or not table.size:
            raise ShapeError(f"{name} has shape {content.shape}: neither taps nor a square matrix.")
        table = table.reshape(len(table), -1)
        table = table.T if table.shape[1] > 3 else table
        content = [Column(None, values, np.iscomplexobj(values)) for values in table.T]
    rows = len(content[0].values)
    limits.require_count(f"The number of taps in {name}", rows, 1, limits.MAX_TAPS)
    roles = _roles(content, name)
    taps, reading = _combined(roles, name)
    order = roles.get("step", roles.get("time"))
    if order is not None:
        taps, note = _placed(taps, order.values.real, "step" not in roles, name)
        reading += note
    return Response(checked_taps(taps, name), reading)


def _role(column: Column) -> str | None:
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", column.name or "").lower()
    if column.is_complex:
        return "complex"
    words = " ".join(re.findall(r"[^\W\d_]+|[|°]", name))
    found = (role for role, pattern in _ROLES.items() if re.search(f"(^| )({pattern})( |$)", words))
    is_count = (
        words in ("tap", "taps", "i") and _counts_up(column.values) and len(column.values) > 2
    )
    return next(found, "step" if is_count else _LETTERS.get(words))


def _roles(columns: list[Column], name: str) -> dict[str, Column]:
    roles: dict[str, Column] = {}
    unknown = []
    for column in columns:
        role = _role(column) if column.name is not None or column.is_complex else None
        if role == "frequency":
            raise InputError(f"{name} is against {column.name!r}. Give the response against time.")
        if role in roles and role != "step":
            raise InputError(f"{name} has two {role} columns. Keep those of one response.")
        if role is None or (role == "step" and not column.name and not _counts_up(column.values)):
            unknown.append(column)
        else:
            roles[role] = column
    if roles.keys() - {"step", "time"}:
        is_pair = roles.keys() & {"complex", "imaginary", "phase"}
        if unknown and _counts_up(unknown[0].values) and not roles.keys() & {"step", "time"}:
            roles["time"] = unknown.pop(0)
        if unknown and not (is_pair and all(column.name for column in unknown)):
            raise InputError(f"{name} has a column that is not understood. Name them {_HEADERS}.")
        return roles
    if not roles and len(unknown) > 1 and _counts_up(unknown[0].values):
        first = unknown[0].values
        if len(unknown) > 2 or first[-1] > 1:  # Too large for the taps themselves.
            roles["time"] = unknown.pop(0)
    if len(unknown) == 1:
        return roles | {"real": unknown[0]}
    # A magnitude is never negative.
    if len(unknown) == 2 and (unknown[0].values.min() < 0 or not unknown[1].values.any()):
        return roles | {"real": unknown[0], "imaginary": unknown[1]}
    raise InputError(
        f"{name} is ambiguous: its {len(columns)} columns don't say what they hold. Add a header "
        f"line such as {_HEADERS}, or save the taps as complex numbers."
    )


def _counts_up(values: np.ndarray) -> bool:
    gaps = np.diff(values.real)
    return len(gaps) > 0 and gaps[0] > 0 and bool(np.allclose(gaps, gaps[0], rtol=0.01, atol=0))


def _combined(roles: dict[str, Column], name: str) -> tuple[np.ndarray, str]:
    values = {role: column.values for role, column in roles.items()}
    if "complex" in values:
        return values["complex"], "complex numbers"
    if "real" in values and "imaginary" in values:
        return values["real"] + 1j * values["imaginary"], "real and imaginary parts"
    size = next((role for role in ("magnitude", "decibels", "power") if role in values), None)
    if size is None or "phase" not in values:
        # An amplitude with a sign is a real tap; a bare magnitude lacks its phase.
        lone = values.get("real", values.get("magnitude"))
        if lone is None or "phase" in values or ("real" not in values and lone.min() >= 0):
            raise InputError(f"{name} holds only half of each tap. It needs columns {_HEADERS}.")
        return lone + 0j, "real numbers"
    if size != "decibels" and values[size].min() < 0:
        raise InputError(f"{name} has a negative {size}. If it is in dB, add (dB) to its name.")
    label = str(roles["phase"].name).lower()
    unit = "degrees" if re.search("deg|°|grad", label) else "radians"
    if not re.search("deg|°|rad", label) and np.abs(values["phase"]).max() > 2 * np.pi + 0.01:
        raise InputError(f"{name} is ambiguous: add (deg) or (rad) to the name of its phase.")
    if re.search(r"\bpi\b|π", label):
        values["phase"], unit = np.pi * values["phase"], "units of pi"
    phase = np.radians(values["phase"]) if unit == "degrees" else values["phase"]
    magnitude = 10 ** (values[size] / 20) if size == "decibels" else values[size]
    magnitude = magnitude**0.5 if size == "power" else magnitude
    return magnitude * np.exp(1j * phase), f"{size} and phase in {unit}"


def _placed(taps: np.ndarray, at: np.ndarray, is_time: bool, name: str) -> tuple[np.ndarray, str]:
    """The taps in the order of their steps, with zeros for the steps that are left out."""
    taps, at = taps[np.argsort(at)], np.sort(at)
    if is_time or (at != at.round()).any():
        if len(at) > 1 and not _counts_up(at):
            raise InputError(f"The times in {name} are not evenly spaced. Give one row a step.")
        return taps, ", one row a step"
    if at[0] < 0 or (np.diff(at) == 0).any():
        raise InputError(f"The steps in {name} must be distinct and not negative.")
    first = int(at[0] == 1)  # As MATLAB counts.
    limits.require_count(f"The number of taps in {name}", int(at[-1]) + 1, 1, limits.MAX_TAPS)
    placed = np.zeros(int(at[-1]) + 1 - first, complex)
    placed[at.astype(int) - first] = taps
    return placed, f", with steps counted from {first}"
