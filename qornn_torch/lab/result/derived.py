"""The variables that are formulas, with their errors."""

import numpy as np
import torch
from torch import Tensor

from qornn_torch.lab.result.table import Row
from qornn_torch.lab.solving.problem import Term
from qornn_torch.lab.solving.propagation import Propagation
from qornn_torch.optics.settings import Control, Formula


def formula_rows(propagation: Propagation, solutions: Tensor) -> dict[str, list[Row]]:
    """At the setup's own values of what records override. A schedule has several rows."""
    problem = propagation.problem
    circuit, fixed = problem.unknowns.circuit_for({})
    term, variables = Term(problem.terms[0].likelihood, circuit, fixed), circuit.setup.variables
    names = [
        name
        for name, setting in variables.items()
        if isinstance(setting, Formula)
        and not any(isinstance(variables[each], Control) for each in variables.sources(setting))
    ]
    if not names:
        return {}

    def each_at(x: Tensor) -> list[Tensor]:
        ensemble = problem.circuit_at(term, problem.unknowns.wrapped(x))
        return [ensemble.variable(name).reshape(len(x), -1) for name in names]

    values = [torch.cat(own) for own in zip(*map(each_at, solutions[:, None]), strict=True)]
    found = {}
    errors = propagation(lambda x: torch.cat(each_at(x), 1))[1]
    errors = errors.split([own.shape[1] for own in values])
    for name, own, spread in zip(names, values, errors, strict=True):
        scale = variables.scale(name, float(own[0, 0]))
        size, unit = (scale.size or 1, scale.symbol) if scale else (1, "")
        labels = [f"{name}[{i}]" for i in range(len(spread))] if len(spread) > 1 else [name]
        found[name] = [
            Row(label, (column / size).tolist(), float(error / size), unit, _marks(error))
            for label, column, error in zip(labels, own.T, spread, strict=True)
        ]
    return found


def _marks(error: Tensor) -> list[str]:
    return ["formula"] + ["undetermined"] * bool(error.isinf())


def with_errors(rows: list[Row]) -> tuple[float, float] | tuple[np.ndarray, np.ndarray]:
    if len(rows) == 1:
        return rows[0].values[0], rows[0].error
    return np.array([row.values[0] for row in rows]), np.array([row.error for row in rows])
