"""What a fit gives."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, PrecisionWarning, suggestion
from qornn_torch.files.reading import PathLike
from qornn_torch.lab.records.record import Record
from qornn_torch.lab.result import figure, saving, table
from qornn_torch.lab.result.derived import formula_rows, with_errors
from qornn_torch.lab.result.notes import notes_of
from qornn_torch.lab.result.resonances import resonances_of
from qornn_torch.lab.result.verdict import total, verdict_of
from qornn_torch.lab.solving.propagation import Propagation
from qornn_torch.lab.solving.solution import Solution
from qornn_torch.lab.solving.uncertainty import Curvature, Uncertainty
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.settings import Trained
from qornn_torch.optics.variables import TIME_STEP


class Fit:
    """The fitted device. Printed, or as a notebook's last line, it is a table with the verdict.

    Attributes:
        values: By name, in the unit that each was written in. A schedule is an array.
        errors: One standard deviation of each; infinite for one that is undetermined.
        covariance: A matrix in the order of ``values``, with a row for each value of a schedule.
        derived: ``(value, error)`` of each variable that is a formula, and of each fixed setting
            that has an ``error``.
        resonances: For each in the spectra, ``(value, error)`` of its ``centre``, ``linewidth``,
            ``loaded_q``, ``fsr`` and ``finesse``, in Hz. What a record can't give is NaN.
        chi2: With ``dof``, how far the records are from the model.
        p_value: Of all tests together: that one, and those for drifts, strays and light that is
            not Gaussian. ``verdict`` puts it in words.
        undetermined: The names that the data can't fix, alone or in a combination.
        alternatives: The ``values`` of other, distinct solutions that fit as well.
        notes: What else to know before using the numbers.
        circuit: The device, whose ``draw_errors()`` draws from the joint uncertainty.
    """

    def __init__(self, records: Sequence[Record], solution: Solution) -> None:
        uncertainty, devices, _, self._others, *_, self._generator = solution
        self._records, self._uncertainty = records, uncertainty
        self._problem, self._best = uncertainty.problem, uncertainty.best
        problem, locals_ = self._problem, uncertainty.locals
        self._shown = {c.name: i for i, c in enumerate(problem.columns) if not c.is_hidden}
        slopes = [c.slope(float(v)) for c, v in zip(problem.columns, self._best, strict=True)]
        self._slopes = self._best.new_tensor(slopes)
        self.values = self._values_at(self._best)
        self.errors = self._by_name((uncertainty.errors * self._slopes).tolist())
        self.undetermined = [name for name, e in self.errors.items() if np.isinf(e).any()]
        self.alternatives = [*map(self._values_at, self._others)]
        self.covariance = self._covariance(devices)
        self.circuit: Circuit = problem.unknowns.fitted(self._best, devices)
        propagation = Propagation(uncertainty)
        formulas = formula_rows(propagation, torch.stack([self._best, *self._others]))
        self._formulas = [row for rows in formulas.values() for row in rows]
        moved = {row.name: [row] for row in self._rows_of(is_trained=False)}
        self.derived = {name: with_errors(rows) for name, rows in (moved | formulas).items()}
        self.resonances, on_resonances = resonances_of(propagation, records)
        pairs = zip(problem.terms, locals_, strict=True)
        self._checks = [term.likelihood.checks(local) for term, local in pairs]
        verdict = verdict_of(self._checks)
        self.chi2, self.dof, self.p_value, self._outcome, self.verdict, _ = verdict
        self.notes = notes_of(records, solution, verdict, self.undetermined) + on_resonances

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"derived": {}, "resonances": [], "_formulas": []} | state)

    @torch.no_grad()
    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval around this solution, from the profile of the likelihood.

        That of an undetermined value is its whole range. A schedule gives two arrays.
        """
        level = limits.require_number("level", level, 0, 1, exclusive=True)
        if isinstance(self.values.get(name), np.ndarray):
            each = [self.interval(f"{name}[{i}]", level) for i in range(len(self.values[name]))]
            return tuple(np.array(each).T)
        if name not in self._shown:
            raise InputError(f"There is no unknown {name!r:.60}. {suggestion(name, self.values)}")
        column = self._problem.columns[index := self._shown[name]]
        if self._uncertainty.errors[index].isinf():
            return column.shown(column.low), column.shown(column.high)
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            down, up = self._uncertainty.ends([index], float(ndtri((1 + level) / 2)))[0].tolist()
        value = column.wrapped(float(self._best[index]))
        return column.shown(value - down), column.shown(value + up)

    def plot(self) -> Any:
        """A Matplotlib figure of each record's data, the model and the residuals."""
        from matplotlib import pyplot  # Late: it picks a back end.

        return self._drawn_on(pyplot.figure())

    def save(self, folder: PathLike) -> None:
        """Write the result, the fitted setup and the figure, as ``qornn qce`` takes them."""
        from matplotlib.figure import Figure

        circuits = [self.circuit, *self._alternative_circuits()]
        saving.save(Path(folder).expanduser(), circuits, self._drawn_on(Figure()), self._summary())

    def _summary(self) -> dict[str, Any]:
        rows, terms, locals_ = self._rows(), self._problem.terms, self._uncertainty.curvature.locals
        each = zip(self._records, map(total, self._checks), terms, locals_, strict=True)
        names = "values errors covariance chi2 dof p_value verdict undetermined alternatives notes"
        return {name: getattr(self, name) for name in names.split()} | {
            "outcome": self._outcome,
            "derived": {
                row.name: {
                    "value": row.values[0],
                    "error": row.error,
                    "alternatives": row.values[1:],
                }
                for row in rows[len(self._shown) :]
            },
            "resonances": [
                {name: {"value": value, "error": error} for name, (value, error) in each.items()}
                for each in self.resonances
            ],
            "units": {row.name: row.unit for row in rows if row.unit},
            "remarks": {row.name: row.marks for row in rows if row.marks},
            "records": [
                {"kind": record.kind, "reading": record.reading, "chi2": own.chi2, "dof": own.dof}
                | term.likelihood.details(local)
                for record, own, term, local in each
            ],
        }

    def _drawn_on(self, canvas: Any) -> Any:
        terms, locals_ = self._problem.terms, self._uncertainty.curvature.locals
        panels = [
            (f"{number}: " * (len(terms) > 1) + (panel.title or record.title), panel)
            for number, (record, term, local) in enumerate(
                zip(self._records, terms, locals_, strict=True), 1
            )
            for panel in term.likelihood.panels(local) + record.panels()
        ]
        return figure.draw(canvas, panels, self.verdict)

    @torch.no_grad()
    def _alternative_circuits(self) -> list[Circuit]:
        """Each with a joint uncertainty of its own."""
        circuits = []
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            for x in self._others:
                own = Uncertainty(Curvature(self._problem, x, self._generator))
                circuits.append(self._problem.unknowns.fitted(x, own.devices()[0]))
        return circuits

    def _by_name(self, numbers: list[float]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for knob in self._problem.unknowns.knobs:
            if isinstance(knob.setting, Trained):
                own = [numbers[self._shown[label]] for label in knob.labels]
                found[knob.label] = np.array(own) if knob.setting.period else own[0]
        return found

    def _values_at(self, x: Tensor) -> dict[str, Any]:
        pairs = zip(self._problem.columns, x.tolist(), strict=True)
        return self._by_name([column.shown(column.wrapped(value)) for column, value in pairs])

    def _covariance(self, devices: Tensor) -> np.ndarray:
        uncertainty, shown = self._uncertainty, list(self._shown.values())
        matrix = uncertainty.covariance
        if uncertainty.is_profiled.any():
            matrix = (devices - self._best).T @ (devices - self._best)
        spread, errors = matrix.diag().sqrt(), uncertainty.errors * self._slopes
        is_known = errors.isfinite()
        correlation = (matrix / spread / spread[:, None]).nan_to_num(0, 0, 0).fill_diagonal_(1)
        whole = correlation * errors * errors[:, None]
        whole = whole.where(is_known & is_known[:, None], math.nan)
        whole.diagonal().copy_(errors**2)
        return whole[shown][:, shown].numpy()

    def _rows(self) -> list[table.Row]:
        return self._rows_of(is_trained=True) + self._rows_of(is_trained=False) + self._formulas

    def _rows_of(self, is_trained: bool) -> list[table.Row]:
        rows, uncertainty, solutions = [], self._uncertainty, (self._best, *self._others)
        for i, column in enumerate(self._problem.unknowns.columns):
            if column.is_hidden == is_trained:
                continue
            marks = []
            error = float(uncertainty.errors[i] * self._slopes[i])
            if math.isinf(error):
                marks.append("undetermined")
            elif uncertainty.is_at_end[i]:
                marks.append("at the end of its range")
            if uncertainty.is_profiled[i] and error < math.inf:
                marks.append("error from the profile")
            if column.prior:
                marks.append("with its prior" if is_trained else "fixed, with its error")
            values = [column.shown(column.wrapped(float(x[i]))) for x in solutions]
            rows.append(table.Row(column.name, values, error, column.unit, marks))
        return rows

    def _tables(self) -> list[table.Cells]:
        in_hertz = TIME_STEP in self.circuit.setup.variables
        return [table.of_values(self._rows()), *table.of_resonances(self.resonances, in_hertz)]

    def __repr__(self) -> str:
        return table.as_text(self._tables(), [self.verdict, *self.notes])

    def _repr_html_(self) -> str:
        return table.as_html(self._tables(), [self.verdict, *self.notes])
