"""What the records against frequency share."""

from typing import Any, Self

from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.measured.sweep_axes import LIGHT, Axis
from qornn_torch.files.measured.sweeps import Sweep
from qornn_torch.lab.likelihoods.least_squares import Shown
from qornn_torch.lab.likelihoods.likelihood import frequency_axis
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.records.record import Record, real
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.variables import TIME_STEP

MOST_POINTS = 1_000_000


class Swept(Record):
    def __init__(
        self, frequencies: Any, values: Tensor, sigma: Any, skip: Any, variables: Any
    ) -> None:
        super().__init__(variables)
        self.frequencies, self.values = real("frequencies", frequencies).squeeze(), values.squeeze()
        if self.frequencies.ndim != 1 or self.values.shape != self.frequencies.shape:
            raise ShapeError(
                f"frequencies has shape {tuple(self.frequencies.shape)} and the values "
                f"{tuple(values.shape)}, but both must be lists of one length, 2 or more."
            )
        limits.require_count("The number of points", len(self.values), 2, MOST_POINTS)
        self.sigma = None if sigma is None else real("sigma", sigma).squeeze()
        if self.sigma is not None:
            if self.sigma.shape not in ((), self.values.shape) or not (self.sigma > 0).all():
                raise InputError("sigma must be above 0, and one number or one for each point.")
            self.sigma = self.sigma.expand(len(self.values))
        self._axis: Axis | None = None
        self.rows = Rows.without(skip, len(self.values))
        self.frequencies, self.values, self.sigma = map(
            self.rows.kept, (self.frequencies, self.values, self.sigma)
        )
        self.reading = f"{len(self.values):,} points of {self.title}{self.rows}"

    def _for_each_point(self, name: str, given: Tensor) -> Tensor:
        count = len(self.values) + len(self.rows.skipped)
        if given.squeeze().shape not in ((), (count,)):
            raise ShapeError(f"{name} must be one number, or one for each frequency.")
        return self.rows.kept(given.squeeze().expand(count))

    def _read_as(self, sweep: Sweep) -> Self:
        self._axis, self.reading = sweep.axis, f"{self.reading}, from {sweep.reading}"
        self.rows = self.rows._replace(lines=sweep.lines)
        return self

    def _arrays(self) -> list[Any]:
        return [self.frequencies.numpy(), self.values.numpy()]

    def _unit(self, circuit: Circuit) -> str | None:
        is_timed, axis = TIME_STEP in circuit.setup.variables, self._axis
        largest = float(self.frequencies.abs().max())
        if not is_timed and (largest > 1 or (axis and axis.unit)):
            raise InputError(
                f"its frequencies reach {largest:g}, so they are no cycles per step. For hertz, "
                "give the setup a time_step."
            )
        if is_timed and (largest <= 1 or (axis and not axis.unit and largest < 1e5)):
            raise InputError(
                f"its frequencies reach only {largest:g}, but with a time_step they are in Hz. "
                "Convert them, or name a file's columns with their units."
            )
        return "Hz" if is_timed else None

    def _shown(self, unit: str | None, ylabel: str, reference: float | None) -> Shown:
        if self._axis and self._axis.unit and self._axis.unit.kind == "length":
            nanometres = 1e9 * LIGHT / self.frequencies
            return Shown(nanometres, "wavelength (nm)", ylabel, reference, self.rows)
        return Shown(*frequency_axis(self.frequencies, bool(unit)), ylabel, reference, self.rows)
