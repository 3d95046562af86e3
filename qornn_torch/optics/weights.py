"""The trained numbers of a setup, and the way between them and the values of its settings."""

import copy
import dataclasses
import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qornn_torch.errors import InputError, InputWarning
from qornn_torch.gaussian.checks import is_passive, require_range
from qornn_torch.nn.orthogonal import Orthogonal
from qornn_torch.nn.symplectic import Symplectic
from qornn_torch.optics.description import Setup
from qornn_torch.optics.parts import Mesh, Part
from qornn_torch.optics.quantities import Quantity
from qornn_torch.optics.settings import Fixed, Formula, Setting, Trained
from qornn_torch.optics.variables import Variables


class Knob(NamedTuple):
    """One setting of the part at ``position``, or without one a variable."""

    position: int | None
    name: str
    setting: Setting
    quantity: Quantity

    @property
    def key(self) -> str:
        return f"{'variable' if self.position is None else self.position}_{self.name}"

    @property
    def label(self) -> str:
        """What users call it."""
        return self.name if self.position is None else f"parts[{self.position}].{self.name}"

    @property
    def labels(self) -> list[str]:
        """One for each value of its schedule."""
        is_listed = self.period > 1 or getattr(self.setting, "period", None)
        return [f"{self.label}[{i}]" for i in range(self.period)] if is_listed else [self.label]

    @property
    def period(self) -> int:
        if isinstance(self.setting, Fixed):
            return len(self.setting.value) if isinstance(self.setting.value, list) else 1
        return getattr(self.setting, "period", None) or 1

    def place(self, setup: Setup) -> str:
        return self.name if self.position is None else f"{setup.place(self.position)}: {self.name}"


def knobs_of(setup: Setup) -> list[Knob]:
    variables = setup.variables
    return [
        Knob(position, name, part.options[name], quantity)
        for position, part in enumerate(setup.parts)
        for name, quantity in part.quantities.items()
    ] + [Knob(None, name, each, variables.quantities[name]) for name, each in variables.items()]


class Weights(nn.Module):
    """A parameter for each trained setting, with its schedule as the last axis, and each mesh."""

    def __init__(self, setup: Setup, like: Tensor) -> None:
        super().__init__()
        self.setup, batch = setup, tuple(like.shape[:-1])
        self.settings, self.meshes = nn.ParameterDict(), nn.ModuleDict()
        for knob, _ in self.trained():
            self.settings[knob.key] = nn.Parameter(like.new_empty(*batch, knob.period))
        for position, part in enumerate(setup.parts):
            if isinstance(part, Mesh):
                modes, where = len(part.wires), (like.device, like.dtype)
                self.meshes[str(position)] = (
                    Orthogonal(modes, batch, *where)
                    if part.options["circuit"] == "orthogonal"
                    else Symplectic(modes, batch, None, *where)
                )
        self.reset_parameters()
        self._watch_unused()

    def _watch_unused(self) -> None:
        """Warn of an unused variable at the first gradient. Until then it may be a fit's."""
        if unused := self.setup.unused():
            message = f"No part uses the variable {unused[0]}, so training does nothing to it."
            warn = functools.cache(lambda: warnings.warn(message, InputWarning, stacklevel=2))
            for parameter in self.parameters():
                parameter.register_hook(lambda _: warn())

    def trained(self) -> Iterator[tuple[Knob, Quantity]]:
        """Each trained setting, and the range that it keeps to."""
        for knob in knobs_of(self.setup):
            if isinstance(knob.setting, Trained):
                yield knob, knob.quantity.within(knob.setting)

    def _each_mesh(self) -> Iterator[tuple[int, Any]]:
        return ((int(key), mesh) for key, mesh in self.meshes.items())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for knob, quantity in self.trained():
            self.settings[knob.key].copy_(quantity.random_weight(self.settings[knob.key]))
        for _, mesh in self._each_mesh():
            mesh.reset_parameters()
        self._take_starts(self.setup.parts, self.setup.variables)

    @torch.no_grad()
    def written_out(self, member: Any) -> Setup:
        """The setup with each of ``member``'s present values as the ``start``."""
        parts = [part.with_options(part.options) for part in self.setup.parts]
        variables = copy.copy(self.setup.variables)
        for knob, quantity in self.trained():
            values = quantity.value_of(self.settings[knob.key][member].double()).tolist()
            values = [math.remainder(v, math.tau) for v in values] if quantity.is_angle else values
            options: Any = variables if knob.position is None else parts[knob.position].options
            start = values if options[knob.name].period else values[0]
            options[knob.name] = dataclasses.replace(options[knob.name], start=start)
        for position, mesh in self._each_mesh():
            parts[position].options["start"] = mesh.in_float64()[member].tolist()
        return self.setup._replace(parts=parts, variables=variables)

    def start_from(self, other: Setup) -> None:
        """Take the values in ``other``. Parts without training, such as a loss, may come and go."""
        ours, theirs = (defaultdict[Any, list[Part]](list) for _ in range(2))
        for found, setup in ((ours, self.setup), (theirs, other)):
            for part in setup.parts:
                found[type(part), *part.wires].append(part)
        trained = {knob.position for knob, _ in self.trained()} | dict(self._each_mesh()).keys()
        parts = []
        for position, part in enumerate(self.setup.parts):
            own, alike = (found[type(part), *part.wires] for found in (ours, theirs))
            if len(own) != len(alike) and position in trained:
                raise InputError(f"{self.setup.place(position)} has no match in the other setup.")
            parts.append(alike[own.index(part)] if position in trained else part)
        self._take_starts(parts, other.variables)

    @torch.no_grad()
    def _take_starts(self, parts: list[Part], variables: Variables) -> None:
        for knob, quantity in self.trained():
            options: Any = variables if knob.position is None else parts[knob.position].options
            given, name = options.get(knob.name), knob.place(self.setup)
            if given is None or isinstance(given, Formula):
                raise InputError(f"{name} has no value of its own in the other setup.")
            start = given.value if isinstance(given, Fixed) else getattr(given, "start", None)
            if start is not None:
                value = torch.tensor(start, dtype=torch.float64, device="cpu").flatten()
                require_range(name, value, quantity.low, quantity.high)
                if knob.period % len(value):
                    raise InputError(f"{name} has another period.")
                weight = quantity.weight_of(value).repeat(knob.period // len(value))
                self.settings[knob.key].copy_(weight)
        for position, mesh in self._each_mesh():
            if (start := parts[position].options.get("start")) is not None:
                matrix = torch.tensor(start, dtype=torch.float64, device="cpu")
                if isinstance(mesh, Orthogonal) and not is_passive(matrix):
                    raise InputError(f"{self.setup.place(position)}: its start squeezes.")
                mesh.assign(matrix)
