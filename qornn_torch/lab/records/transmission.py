"""A sweep of transmission or reflection."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.measured.sweep_axes import in_hertz
from qornn_torch.files.measured.sweeps import read_sweep
from qornn_torch.files.reading import PathLike
from qornn_torch.gaussian.state import as_indices
from qornn_torch.lab.likelihoods.baseline import Baseline
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.likelihood import Likelihood
from qornn_torch.lab.likelihoods.response import Port, Response
from qornn_torch.lab.records.record import Record, finite
from qornn_torch.lab.records.swept import Swept
from qornn_torch.optics.circuit import Circuit
from qornn_torch.text.units import Unit

MOST_DEGREE = 12


class Transmission(Swept):
    """Transmission or reflection: powers if ``values`` are real, and else complex amplitudes.

    Args:
        frequencies: In Hz if the setup has a ``time_step``, and else in cycles per step.
        sigma: The noise of ``values``, or of each of their two parts. Unset: the residuals give it.
        wires: The output and the input.
        baseline: The degree of a fitted polynomial that multiplies the model, or None.
        carrier: The frequency at which the setup's phases hold. Unset: the record's middle.
        baseline_in_db: The polynomial is one in dB. Unset: for a file in dB, if that fits better.
        shared_baseline: All records that give True, or the same name, have one baseline.
        delay: That of a cable, for complex amplitudes: seconds, or a variable's name.
        dispersion: By how much the free spectral range of the longest loop grows from one
            resonance to the next higher one: Hz, or a variable's name.
        skip: Points to leave out, counting from 0.
        variables: Those of the setup that have another value in this record alone.
    """

    kind, title = "transmission", "transmission"
    baseline_in_db: bool | None = None
    shared_baseline: bool | str = False
    delay: Flaw | None = None
    dispersion: Flaw | None = None
    _decibels: Unit | None = None  # The unit of a file's powers, if they are levels.
    _group: "_Group | None" = None

    def __init__(
        self,
        frequencies: Any,
        values: Any,
        *,
        sigma: Any = None,
        wires: Any = (0, 0),
        baseline: int | None = 1,
        carrier: float | str | None = None,
        baseline_in_db: bool | None = None,
        shared_baseline: bool | str = False,
        delay: Any = None,
        dispersion: Any = None,
        skip: Any = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(frequencies, finite("values", values), sigma, skip, variables)
        self.wires = as_indices("wires", wires)
        if len(self.wires) != 2:
            raise InputError(f"wires are the output and the input, not {self.wires}.")
        if baseline is not None:
            baseline = limits.require_count("baseline", baseline, 0, MOST_DEGREE)
        self.baseline, self.baseline_in_db = baseline, baseline_in_db
        self.shared_baseline = shared_baseline
        self.delay, self.dispersion = Flaw.of("delay", delay), Flaw.of("dispersion", dispersion)
        if baseline is None and (baseline_in_db or shared_baseline):
            raise InputError("baseline is none, so it can't be shared or be in dB.")
        if self.delay and not self.values.is_complex():
            raise InputError("A delay changes only the phase, and these values are powers.")
        if baseline_in_db and self.values.is_complex():
            raise InputError("baseline_in_db is for powers, and these values are amplitudes.")
        self.carrier = None if carrier is None else in_hertz(carrier, "carrier")
        if not self.values.is_complex() and self.values.min() < -self.values.max() / 3:
            raise InputError(
                f"values go down to {self.values.min():g}, but real ones are powers, not dB."
            )
        self.reading += ", as complex amplitudes" if self.values.is_complex() else ", as powers"

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        channel: Any = None,
        columns: Any = None,
        window: Any = None,
        sigma: Any = None,
        **options: Any,
    ) -> Self:
        """From a Touchstone file, a laser sweep, any table, an ``.npy``, an ``.npz`` or a ``.mat``.

        ``channel`` names one of several, as "S21", and ``columns`` gives all columns new names,
        with their units. ``window`` is two frequencies or wavelengths, in the file's unit or with
        their own. ``sigma`` is in the file's unit, and may name a column.
        """
        sweep = read_sweep(path, channel, columns, window, sigma)
        record = cls(sweep.axis.hertz, sweep.values, sigma=sweep.sigma, **options)
        if sweep.unit and sweep.unit.kind == "decibels" and not record.values.is_complex():
            record._decibels = sweep.unit
        return record._read_as(sweep)

    @property
    def middle(self) -> float:
        return float(self.frequencies.min() + self.frequencies.max()) / 2

    @property
    def is_detuning(self) -> bool:
        """Its frequencies are not the light's own, so they give no Q."""
        return bool(self.frequencies.min() <= 0 or (self._axis and self._axis.is_detuning))

    def flaws(self) -> list[Flaw | None]:
        return [self.delay, self.dispersion]

    def likelihood(self, circuit: Circuit) -> Likelihood:
        unit, carrier = self._unit(circuit), self.middle if self.carrier is None else self.carrier
        last, offsets = circuit.io_modes - 1, self.frequencies - carrier
        row, column = (limits.require_count("A wire", wire, 0, last) for wire in self.wires)
        circuit.frequency_response(offsets[:1], unit)  # It refuses a circuit that has none.
        if self.dispersion and not circuit.loop_lengths:
            raise InputError("dispersion is that of a loop, and the setup has none.")
        label = "amplitude" if self.values.is_complex() else "power"
        label += f" ({self._decibels.name})" if self._decibels else ""
        shown = self._shown(unit, label, self._decibels and self._decibels.size)
        port = Port((row, column), carrier, self.delay, self.dispersion)
        curve = Response(offsets, self.values, self.sigma, port, circuit, shown)
        if abs(carrier) > 1e-12 * float(offsets.abs().max()):
            curve.remarks = [f"Phases are those at {carrier:.10g} {unit or 'cycles per step'}."]
        if self.baseline is not None:
            if len(offsets.unique()) <= self.baseline + 1:
                raise InputError(
                    f"it has too few frequencies for a baseline of degree {self.baseline}."
                )
            curves, baseline = self._group or _group_of([self], carrier)
            curve.join(curves, baseline)
            curve.may_be_linear = self.baseline_in_db is None and baseline.in_db
        return curve


_Group = tuple[list[Response], Baseline]


def _group_of(sweeps: list[Transmission], carrier: float) -> _Group:
    first, every = sweeps[0], torch.cat([sweep.frequencies for sweep in sweeps]) - carrier

    def traits(sweep: Transmission) -> tuple[Any, ...]:
        options = sweep.baseline, sweep.baseline_in_db, sweep.carrier, sweep.variables
        return *options, sweep.values.is_complex()

    if any(traits(sweep) != traits(first) for sweep in sweeps):
        raise InputError(
            "Records that share a baseline must agree in baseline, baseline_in_db, carrier and "
            "variables, and be all powers or all amplitudes."
        )
    in_db = bool(first._decibels) if first.baseline_in_db is None else first.baseline_in_db
    has_slope = not any(sweep.delay and sweep.delay.number is None for sweep in sweeps)
    ends = float(every.min()), float(every.max())
    return [], Baseline(first.baseline or 0, ends, in_db and bool(first.baseline), has_slope)


def side_by_side(records: tuple[Record, ...]) -> tuple[Record, ...]:
    """With copies of the sweeps that know their carrier, and with whom they share a baseline.

    One phase can't hold at two frequencies, so those without a carrier take the first one's.
    """
    records = tuple(copy.copy(r) if isinstance(r, Transmission) else r for r in records)
    sweeps = [record for record in records if isinstance(record, Transmission)]
    carriers = [s.carrier for s in sweeps if s.carrier is not None] + [s.middle for s in sweeps]
    for sweep in sweeps:
        sweep.carrier = carriers[0] if sweep.carrier is None else sweep.carrier
    for name in {sweep.shared_baseline for sweep in sweeps if sweep.shared_baseline}:
        sharing = [sweep for sweep in sweeps if sweep.shared_baseline == name]
        if len(sharing) == 1:
            raise InputError(
                "Only one record has that shared_baseline. Give it to each that shares."
            )
        group = _group_of(sharing, sharing[0].carrier or 0)
        for sweep in sharing:
            sweep._group = group
    return records
