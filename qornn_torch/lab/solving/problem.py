"""All records and priors as one cost over rows of values, with its slopes."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.lab.likelihoods.likelihood import Likelihood, Local
from qornn_torch.lab.solving.marquardt import Box, Quadratic
from qornn_torch.lab.solving.unknowns import Unknown, Unknowns
from qornn_torch.optics.circuit import Circuit

_NUMBERS_AT_ONCE = 2**23
_ROUGH_STEP, _FINE_STEP = 1e-6, 3e-5  # Of one-sided and central differences, over the reach.


class Term(NamedTuple):
    """A record with the circuit that it saw, and what it has ``fixed`` (see ``circuit_for``)."""

    likelihood: Likelihood
    circuit: Circuit
    fixed: dict[str, Tensor | None]


class Linear(NamedTuple):
    """A record near some rows. ``slopes`` is ``(rows, unknowns, data)``; it is whitened."""

    predicted: Tensor
    slopes: Tensor
    residuals: Tensor


class Problem:
    """Slopes are differences between members of one ensemble.

    That gives all of them in one call, and with no graph to keep, whatever the record's size.
    """

    def __init__(self, unknowns: Unknowns, terms: Sequence[Term]) -> None:
        self.unknowns, self.terms = unknowns, list(terms)
        extra = dict(pair for term in terms for pair in term.likelihood.nuisances)
        places = {key: place for place, key in enumerate(extra, len(unknowns.columns))}
        self._nuisances = [[places[key] for key, _ in t.likelihood.nuisances] for t in terms]
        self.columns = unknowns.columns + [
            Unknown("", start=0, prior=(0, spread), is_hidden=True) for spread in extra.values()
        ]

        def each(values: list[float]) -> Tensor:
            return torch.tensor(values, dtype=torch.float64)

        self.is_periodic = torch.tensor([column.is_periodic for column in self.columns])
        self.box = Box(
            each([-math.inf if c.is_periodic else c.low for c in self.columns]),
            each([math.inf if c.is_periodic else c.high for c in self.columns]),
            each([column.width for column in self.columns]),
        )
        self.starts = each([math.nan if c.start is None else c.start for c in self.columns])
        self.expected = each([c.prior[0] if c.prior else 0 for c in self.columns])
        self.firmness = each([1 / c.prior[1] if c.prior else 0 for c in self.columns])
        limits.require_memory(32 * self.work * (1 + len(self.columns) / 8), "This fit")

    @property
    def work(self) -> int:
        return sum(term.likelihood.work for term in self.terms)

    def affordable(self, budget: float, least: int, most: int) -> int:
        """How many rows may be optimized together, if each step handles ``budget`` numbers."""
        return min(max(int(budget / (self.work * (len(self.columns) + 4))), least), most)

    def abridged(self) -> "Problem":
        short = copy.copy(self)
        short.terms = [term._replace(likelihood=term.likelihood.abridged()) for term in self.terms]
        return short

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        """The same unknowns and priors, for likelihoods without nuisances."""
        other = copy.copy(self)
        other.terms, other._nuisances = list(terms), [[] for _ in terms]
        return other

    def local(self, index: int, x: Tensor, linear: Linear, inverse: Tensor) -> Local:
        """A record at the one row ``x``."""
        circuit, nuisances = self.circuit_at(self.terms[index], x), x[:, self._nuisances[index]]
        found = Local(linear.predicted[0], linear.slopes[0], inverse, 0.0)
        return found._replace(circuit=circuit, nuisances=nuisances)

    def apart(self, a: Tensor, b: Tensor) -> Tensor:
        """``a - b``, the short way round for angles."""
        difference = a - b
        return difference - math.tau * (difference / math.tau).round() * self.is_periodic

    def circuit_at(self, term: Term, x: Tensor) -> Circuit:
        values = self.unknowns.by_key(x)
        for key, offset in term.fixed.items():
            if offset is None:
                values.pop(key, None)
            else:
                values[key] = values[key] + offset
        return term.circuit._at(values, len(x))

    def _predictions(self, index: int, x: Tensor) -> Iterator[Tensor]:
        term = self.terms[index]
        for rows in x.split(max(_NUMBERS_AT_ONCE // term.likelihood.work, 1)):
            nuisances = rows[:, self._nuisances[index]]
            yield term.likelihood.predict(self.circuit_at(term, rows), nuisances)

    def cost(self, x: Tensor) -> Tensor:
        total = (self.apart(x, self.expected) * self.firmness).square().sum(-1)
        for index, term in enumerate(self.terms):
            total = total + torch.cat([*map(term.likelihood.cost, self._predictions(index, x))])
        return total.nan_to_num(math.inf, math.inf, math.inf)

    def linear(self, x: Tensor, reach: Tensor, is_fine: bool) -> tuple[list[Linear], Tensor]:
        """Each record near the rows ``x``, and the reach that their slopes give."""
        (low, high, width), count = self.box, x.shape[-1]
        step = reach * (_FINE_STEP if is_fine else _ROUGH_STEP)
        if is_fine:  # At an end, a parabola through two points on one side.
            side = (x - step < low).double() - (x + step > high).double()
            first = torch.where(side == 0, step, side * step)
            steps = [first, torch.where(side == 0, -step, 2 * side * step)]
        else:
            steps = [torch.where(x + step > high, -step, step)]
        steps = [(x + each) - x for each in steps]
        points = torch.cat([x[:, None], *(x[:, None] + torch.diag_embed(s) for s in steps)], 1)
        found, reach = [], width.expand_as(x)
        for index, term in enumerate(self.terms):
            predicted = torch.cat([*self._predictions(index, points.flatten(0, 1))])
            predicted = predicted.unflatten(0, points.shape[:2])
            middle = predicted[:, :1]
            size = middle.abs().amax(-1, keepdim=True)
            changes = (predicted[:, 1:] - middle).nan_to_num(0, 0, 0)
            is_felt = (changes.abs() > 1e-12 * middle.abs() + 2e-15 * size).any(-1, keepdim=True)
            ratios = [
                c / s[..., None]
                for c, s in zip((changes * is_felt).split(count, 1), steps, strict=True)
            ]
            slopes = ratios[0]
            if is_fine:
                onward = (steps[0] / (steps[1] - steps[0]))[..., None]
                slopes = slopes + (slopes - ratios[1]) * onward
            reach = reach.minimum((size[..., 0] / slopes.abs().amax(-1)).nan_to_num(math.inf))
            slopes, residuals = term.likelihood.whitened(middle[:, 0], slopes)
            found.append(Linear(middle[:, 0], slopes, residuals))
        return found, reach.maximum(1e-7 * width.maximum(x.abs()))

    def quadratic(self, x: Tensor, reach: Tensor) -> Quadratic:
        at_once = max(4 * _NUMBERS_AT_ONCE // (self.work * x.shape[-1]), 1)
        parts = map(self._quadratic, x.split(at_once), reach.split(at_once))
        return Quadratic(*map(torch.cat, zip(*parts, strict=True)))

    def _quadratic(self, x: Tensor, reach: Tensor) -> Quadratic:
        records, reach = self.linear(x, reach, is_fine=False)
        curvature = torch.diag(self.firmness**2)
        pull = self.apart(self.expected, x) * self.firmness**2
        for _, slopes, residuals in records:
            curvature = curvature + slopes @ slopes.mT
            pull = pull + (slopes @ residuals.unsqueeze(-1)).squeeze(-1)
        return Quadratic(curvature, pull, reach)
