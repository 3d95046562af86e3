"""What ties a channel to an optical table: its time step, and the carrier of its phases."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch

from qornn_torch import limits
from qornn_torch.errors import InputWarning
from qornn_torch.files.measured.sweep_axes import in_hertz
from qornn_torch.files.stored import fits
from qornn_torch.files.stored.documents import read_document
from qornn_torch.files.tables.table import Table
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.formulas import Dimension
from qornn_torch.optics.settings import key_of
from qornn_torch.optics.variables import TIME_STEP
from qornn_torch.tensors import plain
from qornn_torch.text.numbers import number, number_in
from qornn_torch.text.units import UNITS, suited_to

# Those that are known of ``time_step``, in seconds, and ``carrier``, in hertz.
Timing: TypeAlias = dict[str, float]

CARRIER = "carrier"
BASE_UNITS = {TIME_STEP: UNITS["s"], CARRIER: UNITS["hz"]}

_STATED = re.compile(r"\W*(carrier|time[ _]step)\s*[:=](.*)", re.IGNORECASE)


def written(timing: Timing) -> dict[str, str]:
    """As a setup has them, such as ``10 ps``."""
    units = {name: suited_to(value, BASE_UNITS[name]) for name, value in timing.items()}
    return {name: f"{timing[name] / unit.size:.15g} {unit.name}" for name, unit in units.items()}


def of_entries(entries: Mapping[str, Any], prefix: str = "") -> Timing:
    """From stored numbers, whose names begin with ``prefix``."""
    stored = {
        name: plain(entries[prefix + name]) for name in BASE_UNITS if prefix + name in entries
    }
    return {name: number(value, f"The channel's {name}") for name, value in stored.items()}


def of_setup(description: Mapping[str, Any]) -> Timing:
    """Of the ideal device. Its carrier is a variable of that name, if that is one frequency."""
    with torch.random.fork_rng(devices=[]):
        circuit = Circuit.from_dict(description, dtype=torch.float64).requires_grad_(False)
    variables, step = circuit.setup.variables, circuit.time_step
    found = {} if step is None else {TIME_STEP: float(step)}
    name = variables.names.get(CARRIER, "")
    if variables.dimensions.get(name) == Dimension(-1) and not circuit.variable(name).ndim:
        found[CARRIER] = float(circuit.variable(name))
    return found


def of_fit(folder: Path) -> Timing:
    """The carrier of a fit's sweeps. It is in hertz only if the setup has a time step."""
    path = folder / fits.FILE_NAME
    records = read_document(path, limits.MAX_SETUP_BYTES).get("records") or []
    stated = [record.get(CARRIER) for record in records if isinstance(record, dict)]
    carriers = {number(each, f"A carrier in {path}") for each in stated if each is not None}
    if len(carriers) > 1:
        message = f"The records of the fit in {folder} have different carriers, so none is kept."
        warnings.warn(message, InputWarning, stacklevel=2)
    return {CARRIER: carriers.pop()} if len(carriers) == 1 else {}


def of_response(table: Table, taps: int) -> Timing:
    """From lines such as ``# carrier: 1550 nm`` above the table, and from its times."""
    found = {}
    for line in (table.preamble or {}).values():
        stated = _STATED.fullmatch(line)
        if not (stated and (given := number_in(stated[2])) and given.unit and given.value.real > 0):
            continue
        match key_of(stated[1]), given.unit.kind:
            case "time_step", "time":
                found[TIME_STEP] = given.value.real * given.unit.size
            case "carrier", "frequency" | "length":
                found[CARRIER] = in_hertz(stated[2], f"The carrier in {table.name}")
    return found | _spacing(table, taps)


def _spacing(table: Table, taps: int) -> Timing:
    columns = [column for column in table.columns if not column.is_text]
    times = [
        c.values * c.label.unit.size for c in columns if c.label.quantity == "time" and c.label.unit
    ]
    if not times or len(times[0]) < 2:
        return {}
    if len(times[0]) == taps:
        return {TIME_STEP: float(np.ptp(times[0])) / (taps - 1)}
    # Zeros are left out, so a column of steps has placed the rows.
    steps = [c.values for c in columns if c.label.quantity == "step" and c.values.max() >= taps - 1]
    return {TIME_STEP: float(np.ptp(times[0]) / np.ptp(steps[0]))} if steps else {}
