"""A sweep of a circuit's transmission or reflection."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qornn_torch.dynamics import periodic
from qornn_torch.lab.likelihoods import landmarks
from qornn_torch.lab.likelihoods.baseline import Baseline, Points
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.least_squares import Curve, Shown, flat, time_step
from qornn_torch.lab.likelihoods.likelihood import Aim, Local
from qornn_torch.lab.likelihoods.poles import Cavity
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.variables import TIME_STEP

_MOST_AIMED, _MOST_KEPT = 4, 12  # Of the sharpest poles and zeros.


class Port(NamedTuple):
    """How a sweep sees a circuit. Its frequencies are offsets from the ``carrier``."""

    wires: tuple[int, int]
    carrier: float
    delay: Flaw | None = None
    dispersion: Flaw | None = None

    def bend(self, circuit: Circuit) -> Tensor:
        """``(members, 1)``: resonances that would be at ``f`` are at ``f + bend f^2 / 2``."""
        step = time_step(circuit)
        if self.dispersion is None:
            return 0 * step
        return self.dispersion.at(circuit)[:, None] * (max(circuit.loop_lengths) * step) ** 2

    def response(self, circuit: Circuit, offsets: Tensor) -> Tensor:
        seen = straightened(offsets, self.bend(circuit)) if self.dispersion else offsets
        cycles = seen * time_step(circuit)
        looped = circuit._long_run("frequency response").looped
        found = periodic.transfer_function(looped, cycles)[..., self.wires[0], self.wires[1]]
        if self.delay is None:
            return found
        return found * torch.exp(-2j * math.pi * offsets * self.delay.at(circuit)[:, None])


def straightened(offsets: Tensor, bend: Tensor | float) -> Tensor:
    return 2 * offsets / (1 + (1 + 2 * bend * offsets).sqrt())


class Response(Curve):
    """All curves in its ``group`` have one baseline.

    If that ``may_be_linear``, it is a polynomial in dB only where that fits better.
    """

    baseline: Baseline | None = None
    may_be_linear = False

    def __init__(
        self,
        offsets: Tensor,
        data: Tensor,
        sigma: Tensor | None,
        port: Port,
        circuit: Circuit,
        shown: Shown,
    ) -> None:
        size = circuit.io_modes + len(circuit.loop_lengths)
        super().__init__(offsets, data, sigma, 4 * size**2, shown)
        self.port, self.group, self._circuit = port, [self], circuit
        self._trust = 1.0  # Against the others of its group.

    def join(self, group: list["Response"], baseline: Baseline) -> None:
        group.append(self)
        self.group, self.baseline = group, baseline

    def abridged(self) -> Self:
        if (short := super().abridged()) is not self:
            short.group = [Curve.abridged(each) for each in self.group]
        return short

    @property
    def _own_unknowns(self) -> float:
        if self.baseline is None:
            return 0
        return self.baseline.unknowns(self._raw.is_complex()) / len(self.group)

    def _points(self, shapes: Tensor) -> Points:
        return Points(self._x, self._raw, self._weights * self._trust, shapes)

    def _shapes(self, circuit: Circuit) -> Tensor:
        found = self.port.response(circuit, self._x)
        return found if self._raw.is_complex() else found.real**2 + found.imag**2

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        if self.baseline is None:
            return flat(self._shapes(circuit))
        curves = [each._points(each._shapes(circuit)) for each in self.group]
        return flat(self.baseline.fitted(curves)[self.group.index(self)])

    def _featureless(self) -> Tensor:
        shapes = self._raw.mean().expand(1, len(self._raw))
        if self.port.delay:
            delay = landmarks.delay_of(
                *(each[self._x.argsort()].numpy() for each in (self._x, self._raw))
            )
            turns = torch.exp(-2j * math.pi * self._x * delay)
            shapes = (self._raw / turns).mean() * turns[None]
        return (self.baseline.fitted([self._points(shapes)])[0] if self.baseline else shapes)[0]

    def choose_form(self, local: Local) -> bool:
        if not (self.baseline and self.may_be_linear and self is self.group[0]):
            return False
        costs = []
        for in_db in (False, True):
            self.baseline.in_db = in_db
            costs.append(sum(c.cost(c.predict(local.circuit, local.nuisances)) for c in self.group))
        self.baseline.in_db = bool(costs[1] < costs[0] - 1)
        return not self.baseline.in_db

    def learn_noise(self, local: Local) -> bool:
        is_changed = super().learn_noise(local)
        level = 1 if self._has_sigma else self._squares(local.predicted) / self._dof
        self._trust = float(1 / (level * self._widening)) if len(self.group) > 1 else 1.0
        return is_changed

    def landmarks(self) -> Aim | None:
        """A pole at each clear dip or peak; the comb's spacing, the dispersion and the delay."""
        circuit, port, order = self._circuit, self.port, self._x.argsort()
        x, aims = self._x[order].numpy(), list[Aim]()
        if port.delay and port.delay.number is None:
            delay = landmarks.delay_of(x, self._raw[order].numpy())
            aims.append(_near(port.delay.at, delay, 0.1 / (x[-1] - x[0])))
        powers = self._raw.abs() ** 2 if self._raw.is_complex() else self._raw
        y = powers[order] - self._smooth(powers)[order]
        loops = min(len(circuit.loop_lengths), _MOST_AIMED) * Cavity.has_poles(circuit)
        features = landmarks.features_of(x, y.numpy(), loops)
        comb = landmarks.comb_of(x, y.numpy(), features[0]) if features else None
        variables, step, bend = circuit.setup.variables, None, None
        if comb and TIME_STEP in variables and variables.constant(TIME_STEP) is None:
            step = 1 / (comb[0] * max(circuit.loop_lengths))
            aims.append(_near(lambda circuit: time_step(circuit)[:, 0], step, 1e-3 * step))
        if comb and port.dispersion and port.dispersion.number is None:
            bend = comb[1] / comb[0] ** 2
            aims.append(_near(port.dispersion.at, comb[1], features[0].width / 10))
        centres, widths = (self._x.new_tensor([f[at] for f in features]) for at in (1, 2))

        def at_poles(circuit: Circuit) -> Tensor:
            cavity = Cavity.of(circuit)
            time = cavity.stride * (time_step(circuit) if step is None else step)
            places = straightened(centres, port.bend(circuit) if bend is None else bend)
            points = (math.pi * time * (2j * places - widths)).exp().expand(len(circuit.errors), -1)
            return flat(cavity.determinant(points) / (math.pi * time * widths))

        aims += [at_poles] * bool(features)
        return (lambda circuit: torch.cat([aim(circuit) for aim in aims], -1)) if aims else None

    def _smooth(self, powers: Tensor) -> Tensor:
        if self.baseline is None:
            return 0 * powers
        baseline = copy.copy(self.baseline)
        baseline.has_phase_slope = True
        points = Points(self._x, powers, self._weights, torch.ones_like(powers)[None])
        return baseline.fitted([points])[0][0]

    def mirrors(self, circuit: Circuit) -> list[Aim]:
        """A power is the same, but for a factor, with any zero mirrored in the unit circle."""
        if self._raw.is_complex() or not Cavity.has_poles(circuit):
            return []
        cavity, wires = Cavity.of(circuit), self.port.wires
        poles, zeros = (
            roots[roots.abs().log().abs().argsort()[:_MOST_KEPT]]
            for roots in (cavity.poles()[0], cavity.zeros(*wires))
        )
        scale = (1 - poles.abs().max()).clamp(min=1e-12)

        def aim(is_mirrored: Tensor) -> Aim:
            wanted = zeros.where(~is_mirrored, 1 / zeros.conj())

            def misses(circuit: Circuit) -> Tensor:
                cavity = Cavity.of(circuit)
                both = cavity.determinant(poles[None]), cavity.determinant(wanted[None], wires)
                return flat(torch.cat(both, -1) / scale)

            return misses

        alone = list(torch.eye(len(zeros), dtype=torch.bool)[:_MOST_AIMED])
        return [*map(aim, alone + [torch.ones(len(zeros), dtype=torch.bool)] * (len(zeros) > 1))]

    def notes(self, local: Local) -> list[str]:
        in_db = self.baseline is not None and self.baseline.in_db
        notes = ["The baseline is a polynomial in dB."] * in_db + super().notes(local)
        flat_note = "It shows nothing beyond its noise and its baseline, so it has no resonance."
        return [flat_note] * (not self.shows_a_feature(local)) + notes

    def details(self, local: Local) -> dict[str, Any]:
        form = {"baseline_in_db": self.baseline.in_db} if self.baseline else {}
        return {"carrier": self.port.carrier} | form | super().details(local)


def _near(value: Callable[[Circuit], Tensor], wanted: float, within: float) -> Aim:
    return lambda circuit: ((value(circuit) - wanted) / within)[:, None]
