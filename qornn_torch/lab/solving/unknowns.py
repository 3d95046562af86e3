"""A fit's unknowns as the columns of one tensor, and the circuits that rows of it stand for."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, suggestion
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import Setup
from qornn_torch.optics.formulas import spelled
from qornn_torch.optics.parts import Mesh
from qornn_torch.optics.quantities import Scale
from qornn_torch.optics.settings import Fixed, Trained
from qornn_torch.optics.weights import Knob, knobs_of

MOST_UNKNOWNS = 200


class Unknown(NamedTuple):
    """One number, in radians, seconds or shares of 1. One that ``is_hidden`` is not trained."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    start: float | None = None
    prior: tuple[float, float] | None = None
    is_periodic: bool = False
    is_hidden: bool = False
    scale: Scale | None = None

    @property
    def width(self) -> float:
        if self.is_periodic:
            return math.tau
        usual = 10 * self.prior[1] if self.prior else max(abs(self.start or 0), 1)
        return self.high - self.low if math.isfinite(self.high - self.low) else usual

    @property
    def unit(self) -> str:
        return self.scale.symbol if self.scale else ""

    def wrapped(self, value: float) -> float:
        middle = (self.low + self.high) / 2 if math.isfinite(self.low) else 0
        return middle + math.remainder(value - middle, math.tau) if self.is_periodic else value

    def shown(self, value: float) -> float:
        """In the unit that it was written in."""
        number = torch.tensor(value, dtype=torch.float64)
        return float(self.scale.shown(number)) if self.scale else value

    def slope(self, value: float) -> float:
        """Of ``shown``."""
        if self.scale and self.scale.size is None:
            return 10 / math.log(10) / max(value, 1e-300)
        return self.shown(1.0)


class Unknowns:
    """The trained settings, and the fixed ones with an error, which count as known that well."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup = setup._replace(joint_errors={})
        for position, part in enumerate(setup.parts):
            if isinstance(part, Mesh):
                raise InputError(
                    f"{setup.place(position)} has no values with names. For a fit, write it as "
                    "beam splitters and phase shifters, or as a fixed matrix."
                )
        knobs = knobs_of(setup)
        if not any(isinstance(knob.setting, Trained) for knob in knobs):
            raise InputError("The setup has no unknowns. Give a setting {train: [low, high]}.")
        self.knobs = [k for k in knobs if isinstance(k.setting, Trained) or k.setting.error]
        self._free = {knob.key: self._as_trained(knob) for knob in self.knobs}
        count = sum(knob.period for knob in self.knobs)
        limits.require_count("The number of unknowns", count, 1, MOST_UNKNOWNS)
        self.columns = [column for knob in self.knobs for column in self._columns(knob)]

    def _as_trained(self, knob: Knob) -> Trained:
        setting: Any = knob.setting
        if isinstance(setting, Trained):
            return dataclasses.replace(setting, error=0.0)
        if type(setting) is not Fixed or isinstance(setting.value, list):
            raise InputError(
                f"{knob.place(self.setup)}: a fit takes an error only on a single number. Put it "
                "on a variable, and add that."
            )
        # A formula that uses it must stay in range, so it keeps to where its error can take it.
        low = max(setting.value - 6 * setting.error, knob.quantity.low)
        high = min(setting.value + 6 * setting.error, knob.quantity.high)
        prior = [setting.value, setting.error]
        return Trained(low, high, start=setting.value, prior=prior, scale=setting.scale)

    def _columns(self, knob: Knob) -> list[Unknown]:
        setting: Any = self._free[knob.key]
        _, low, high, _ = knob.quantity.within(setting)
        starts = setting.start if isinstance(setting.start, list) else [setting.start] * knob.period
        is_periodic = knob.quantity.is_angle and high - low > math.tau - 1e-9
        prior, is_hidden = setting.prior and tuple(setting.prior), type(knob.setting) is Fixed
        return [
            Unknown(name, low, high, start, prior, is_periodic, is_hidden, setting.scale)
            for name, start in zip(knob.labels, starts, strict=True)
        ]

    def wrapped(self, x: Tensor) -> Tensor:
        """Moved by the whole turns that bring the first row's angles into their ranges."""
        pairs = zip(self.columns, x[0].tolist(), strict=False)
        turns = x.new_tensor([column.wrapped(value) - value for column, value in pairs])
        return x[:, : len(turns)] + turns

    def by_key(self, x: Tensor) -> dict[str, Tensor]:
        sizes = [knob.period for knob in self.knobs]
        return dict(zip(self._free, x[..., : sum(sizes)].split(sizes, -1), strict=True))

    def circuit_for(self, fixed: Mapping[str, Any]) -> tuple[Circuit, dict[str, Tensor | None]]:
        """The circuit that a record saw, with some variables ``fixed``; and those, by their keys.

        One with an error in the setup keeps it, and comes with its distance from the setup's value.
        """
        known, changes = self.setup.variables, {}
        for given, value in fixed.items():
            if (name := known.names.get(spelled(str(given)))) is None:
                hint = suggestion(str(given), known) if known else "It has no variables."
                raise InputError(f"the setup has no variable {given!s:.40}. {hint}")
            changes[f"variable_{name}"] = value
        ideal = {k.key: self._without_error(k) for k in self.knobs}
        circuit = self._built(ideal | changes)
        own, offsets = circuit.setup.variables, dict[str, Tensor | None].fromkeys(changes)
        for name, setting in own.items():
            if f"variable_{name}" not in changes:
                continue
            if not isinstance(setting, Fixed) or setting.error:
                raise InputError(f"its variable {name} must be a number, a schedule or a formula.")
            scale = getattr(known[name], "scale", None)
            is_bare = scale and type(setting) is Fixed and not setting.scale and name != "time_step"
            is_other = own.dimensions[name] != known.dimensions[name] and setting.value != 0
            in_db = "decibels" in (own.dimensions[name].tag, known.dimensions[name].tag)
            if is_other and (is_bare or in_db):
                raise InputError(f"its variable {name} needs the kind of unit that the setup has.")
            if type(usual := known[name]) is Fixed and usual.error:
                if type(setting) is not Fixed:
                    raise InputError(f"its variable {name} has an error, so it takes no formula.")
                own_value = torch.tensor(setting.value, dtype=torch.float64)
                offsets[f"variable_{name}"] = own_value - usual.value
        return circuit, offsets

    def _without_error(self, knob: Knob) -> Fixed | Trained:
        return dataclasses.replace(knob.setting, error=0.0)  # type: ignore[return-value]

    def fitted(self, x: Tensor, devices: Tensor | None = None) -> Circuit:
        """The device with the values ``x``, and the rows of ``devices`` as its joint errors."""
        wrapped = x.new_tensor([c.wrapped(float(v)) for c, v in zip(self.columns, x, strict=False)])
        settings = {}
        for knob, values in zip(self.knobs, self.by_key(wrapped).values(), strict=True):
            value = values.tolist() if getattr(knob.setting, "period", None) else values.item()
            field: Any = {"start" if isinstance(knob.setting, Trained) else "value": value}
            settings[knob.key] = dataclasses.replace(self._without_error(knob), **field)
        deviations = [] if devices is None else (devices - x).T.tolist()
        errors = {
            column.name: [float(f"{value:.7g}") for value in values]
            for column, values in zip(self.columns, deviations, strict=False)
        }
        return self._built(settings, errors)

    def _built(self, settings: Mapping[str, Any], joint_errors: Any = None) -> Circuit:
        parts = [part.with_options(part.options) for part in self.setup.parts]
        variables = dict(self.setup.variables)
        for knob in knobs_of(self.setup):
            options = variables if knob.position is None else parts[knob.position].options
            options[knob.name] = settings.get(knob.key, copy.copy(knob.setting))
        loops = [getattr(length, "text", length) for length in self.setup.loops]
        # Any warning about the setup was given when it was first built.
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            named: Any = {"variables": variables, "joint_errors": joint_errors}
            return Circuit(self.setup.io_modes, loops, parts, **named, dtype=torch.float64)
