"""A time-domain setup as a module."""

import copy
import functools
import json
import math
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.compiled.contract import overrides
from qornn_torch.dynamics.loops import Looped, unrolled
from qornn_torch.dynamics.passes import Pass
from qornn_torch.dynamics.system import StateSpace, to_circuit
from qornn_torch.errors import InputError, InputWarning
from qornn_torch.gaussian.checks import require_range
from qornn_torch.gaussian.rounding import holds_anywhere, warn_of_gain
from qornn_torch.gaussian.state import joint_batch
from qornn_torch.nn.configured import Configured
from qornn_torch.nn.inputs import Window
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.assembly import Slot, assembled
from qornn_torch.optics.banks import Banks, banks_of
from qornn_torch.optics.description import JOINT, checked_setup, setup_from
from qornn_torch.optics.formulas import spelled
from qornn_torch.optics.parts import SWAP, Delay, Feedforward, Loss, Matrix, Mesh, Part
from qornn_torch.optics.settings import Control, Fixed, Formula, Trained
from qornn_torch.optics.variables import ROUNDING, TIME_STEP
from qornn_torch.optics.weights import Knob, Weights, knobs_of
from qornn_torch.precision import full_precision
from qornn_torch.tensors import Device, TensorLike

_MOST_PARTS_APART = 256  # More are faster as one matrix, if that is the same for the whole batch.


class Circuit(Recurrent, Configured):
    """Any time-domain setup, as a list of parts. It is called as a ``QORNN`` is.

    Its memory has a mode for each pulse in flight: the loops in order and then the delay lines,
    each with the next pulse to arrive first. It is the ideal device until ``draw_errors``.

    Args:
        io_modes: Wires 0 to ``io_modes - 1`` enter and leave.
        loops: Each adds a wire whose light comes back to the first part that many steps later.
        parts: From ``qornn_torch.optics``. In each step they act in order.
        variables: Settings by name, in which the parts' settings may be arithmetic, as text.
        time_step: The duration of a step, in seconds or as "56 ns". Loops may then be times.
        joint_errors: Errors that go together, as a fit gives them: for each setting by name, its
            deviation in each of many devices.
        ensemble: Run this many independent circuits on the same input.
    """

    errors: Tensor  # Of each setting that has one, in units of its deviation.
    _given: Mapping[str, Tensor] = {}
    _joint: Mapping[str, Tensor] = {}

    def __init__(
        self,
        io_modes: int,
        loops: Sequence[int | str] = (),
        parts: Iterable[Part | Mapping[str, Any]] = (),
        *,
        variables: Mapping[str, Any] | None = None,
        time_step: Any = None,
        joint_errors: Mapping[str, Any] | None = None,
        ensemble: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.setup = setup = checked_setup(
            io_modes, loops, parts, variables, time_step, joint_errors
        )
        self.io_modes, self.memory_modes = setup.io_modes, sum(setup.lengths)
        self._lengths, knobs = setup.lengths, knobs_of(setup)
        self._knobs = {(knob.position, knob.name): knob for knob in knobs}
        self._uncertain = [knob.key for knob in knobs if knob.setting.error]
        self._joint = _joint_tables(knobs, setup.joint_errors)
        self._uncertain += [JOINT] * bool(self._joint)
        self.period = math.lcm(*(knob.period for knob in knobs))
        columns = [knob.setting.column for knob in knobs if isinstance(knob.setting, Control)]
        self.control_columns = max(columns, default=-1) + 1
        members = 1 if ensemble is None else ensemble
        members = limits.require_count("ensemble", members, 1, limits.MAX_MEMBERS)
        size = 200 * (self.io_modes + len(self.loop_lengths)) ** 2 + 32 * sum(
            k.period for k in knobs
        )
        limits.require_memory(members * size, f"{members:,} such circuits")
        shape = (*(() if ensemble is None else (members,)), len(self._uncertain))
        self.register_buffer("errors", torch.zeros(shape, device=device, dtype=dtype), False)
        self.weights = Weights(setup, self.errors)

    @classmethod
    def from_dict(
        cls,
        description: Mapping[str, Any],
        ensemble: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Self:
        """From what a setup's YAML or JSON file holds."""
        plainly = (setup := setup_from(description)).to_dict()
        named = {key: plainly[key] for key in ("variables", TIME_STEP, JOINT) if key in plainly}
        layout = setup.io_modes, plainly["loops"], plainly["parts"]
        return cls(*layout, **named, ensemble=ensemble, device=device, dtype=dtype)

    def to_dict(self, member: int | None = None) -> dict[str, Any]:
        """The setup, with each trained value as its ``start``. An ensemble needs a ``member``."""
        if member is None and (self.ensemble or 1) > 1 and list(self.parameters()):
            raise InputError(f"This is an ensemble of {self.ensemble}: choose one with member=.")
        member = limits.require_count("member", member or 0, 0, (self.ensemble or 1) - 1)
        return self.weights.written_out(... if self.ensemble is None else member).to_dict()

    def values(self) -> dict[str, Tensor]:
        """Every trained setting of the ideal device, in the unit that it was written in.

        A variable has its name, and any other its place, as ``parts[0].theta``. An ensemble's axis
        comes first, and a schedule's last.
        """
        found = {}
        for knob, quantity in self.weights.trained():
            setting: Any = knob.setting
            value = quantity.trained_value(self.weights.settings[knob.key])
            value = value - math.tau * (value / math.tau).round() * quantity.is_angle
            value = setting.scale.shown(value) if setting.scale else value
            found[knob.label] = value if setting.period else value.squeeze(-1)
        return found

    def variable(self, name: str) -> Tensor:
        """Any variable's value, also a formula's: in radians, seconds, Hz, W, dB or shares of 1.

        It is that of the present device, with its drawn errors. An ensemble's axis comes first, and
        a schedule's last.
        """
        variables = self.setup.variables
        name = variables.name_of(spelled(name))
        knobs = [self._knobs[None, each] for each in {name, *variables.sources(variables[name])}]
        if any(isinstance(knob.setting, Control) for knob in knobs):
            raise InputError(f"{name} follows a control, so it has a value only within a call.")
        period = math.lcm(*(knob.period for knob in knobs))
        value = self._variable(name, Window(0, period), {})
        return value.expand(*self.errors.shape[:-1], period).squeeze(-1)

    @property
    def time_step(self) -> float | Tensor | None:  # type: ignore[override]
        """In seconds. It is a tensor if it is trained or has an error."""
        variables = self.setup.variables
        if TIME_STEP not in variables:
            return None
        is_ideal = not (self._given or (self._uncertain and self.errors.any()))
        if is_ideal and (fixed := variables.constant(TIME_STEP)):
            return fixed
        return self._variable(TIME_STEP, Window(0, 1), {}).squeeze(-1)

    def _at(self, values: Mapping[str, Tensor], members: int) -> Self:
        """An ensemble in which settings have these ``(members, period)`` values, by their keys."""
        ensemble = copy.copy(self)
        ensemble._buffers = {"errors": self.errors.new_zeros(members, len(self._uncertain))}
        ensemble._given = values
        return ensemble

    def reset_parameters(self) -> None:
        self.weights.reset_parameters()

    def draw_errors(self, generator: torch.Generator | None = None) -> Self:
        """Become a real device, and each member another: draw the settings' errors once."""
        shape = self.errors.shape
        drawn = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        self.errors = drawn.to(self.errors)
        return self

    def clear_errors(self) -> Self:
        """Become the ideal device again."""
        self.errors = torch.zeros_like(self.errors)
        return self

    @property
    def ensemble(self) -> int | None:
        return len(self.errors) if self.errors.ndim == 2 else None

    @property
    def loop_lengths(self) -> tuple[int, ...]:
        return self._lengths

    @property
    def is_plain(self) -> bool:
        """A user's own ``system`` is followed wherever it can be, at any cost."""
        # Not by super(), whose properties torch.compile takes to be true.
        is_constant = self.period == 1 and not self.control_columns
        return is_constant and (max(self._lengths, default=1) == 1 or overrides(self, ["system"]))

    def like(self) -> Tensor:
        return self.errors

    @property
    def matrix(self) -> Tensor:
        if self.period > 1 or self.control_columns:
            raise InputError("Gates that change in time have no one matrix. See system().")
        if any(isinstance(part, Feedforward) for part in self.setup.parts):
            raise InputError("Feedforward measures, so it has no symplectic matrix. See system().")
        return to_circuit(unrolled(self._looped(Window(0, 1), skipped=Loss))).squeeze(-3)

    def system(self, controls: TensorLike | None = None) -> StateSpace:
        """The system on the whole memory. Schedules and ``controls`` give it a time axis, -3."""
        return self._whole_system(controls)

    def looped(self, window: Window) -> Looped:
        return self._looped(window, skipped=())

    @full_precision
    def _looped(self, window: Window, skipped: Any) -> Looped:
        slots: list[Slot] = []
        values: list[Tensor | None] = []
        axes: list[int] = []
        known: dict[str, Tensor] = {}
        line = self.io_modes + len(self.setup.loops)
        for position, part in enumerate(self.setup.parts):
            wires, matrices = tuple(part.wires), []
            if isinstance(part, skipped) or part.options.get("steps") == 0:
                continue
            if isinstance(part, Delay):  # A loop of its own, which the wire swaps its pulse with.
                wires, matrices, line = (*wires, line), [self.errors.new_tensor(SWAP)], line + 1
            elif isinstance(part, Matrix):
                matrices = [self.errors.new_tensor(part.options["matrix"])]
            elif isinstance(part, Mesh):
                matrix = self.weights.meshes[str(position)]()
                matrices = [self._before_batch(matrix, window).unsqueeze(-3)]
            if matrices and not isinstance(part, Delay):
                warn_of_gain(matrices[0])
            numbers = [
                self._value(self._knobs[position, name], window, known) for name in part.quantities
            ]
            slots.append(
                Slot(type(part) if part.is_stock() else part, wires, len(matrices) + len(numbers))
            )
            values += [*matrices, *numbers]
            axes += [2] * len(matrices) + [0] * len(numbers)
        sizes = self.io_modes, len(self.loop_lengths)
        if not torch.compiler.is_compiling():
            steps = (
                window.steps if window.controls is None else math.prod(window.controls.shape[:-1])
            )
            size = 256 * (self.ensemble or 1) * steps * sum(sizes) ** 2
            limits.require_memory(size, f"The gates of {steps:,} steps")
        system = assembled(
            tuple(slots), values, tuple(axes), self.errors, sizes, window.needs_noise
        )
        front = () if self.ensemble is None else (self.ensemble, *[1] * window.rank)
        batch = joint_batch("the gates", system.A.shape[:-2], "the ensemble", (*front, 1))
        return Looped(system.map(lambda part: part.expand(*batch, -1, -1)), self.loop_lengths)

    def _own_pass(self, window: Window) -> Pass | None:
        if overrides(self, ["system", "looped"]) or not (banks := self._banks()).is_stock:
            return None
        if len(self.setup.parts) > _MOST_PARTS_APART and not self.control_columns:
            return None
        known: dict[str, Tensor] = {}
        return banks.one_pass(self, window, lambda knob: self._value(knob, window, known))

    def _has_stock_parts(self) -> bool:
        return self._banks().is_stock

    def _adds_no_light(self) -> bool:
        is_heated = any(key.endswith("thermal_photons") for key in (*self._given, *self._joint))
        is_known = not (is_heated or torch.compiler.is_dynamo_compiling())
        return is_known and self._banks().is_passive

    def _banks(self) -> Banks:
        return banks_of(self, self.setup, self._knobs, {*self._given, *self._joint})

    def _variable(self, name: str, window: Window, known: dict[str, Tensor]) -> Tensor:
        if name not in known:
            value = self._value(self._knobs[None, name], window, known)
            known[name] = self.errors.new_zeros(1) if value is None else value
        return known[name]

    def _formula(self, knob: Knob, window: Window, known: dict[str, Tensor]) -> Tensor:
        formula: Any = knob.setting
        variables, (_, low, high, _) = self.setup.variables, knob.quantity
        variable = functools.partial(self._variable, window=window, known=known)
        sources = [variables[name] for name in variables.sources(formula)]
        has_errors = bool(self._joint) or any(source.error for source in sources)
        each = [
            variables.evaluated(text, knob.quantity, variable, self.errors, has_errors)
            for text in formula.texts
        ]
        value, times = each[0], window.times(self.errors.device)
        for place, other in enumerate(each[1:], 1):
            value = torch.where(times % len(each) == place, other, value)
        if has_errors:
            return value.clamp(low, high)
        if any(isinstance(source, Control) for source in sources) and not self._given:
            require_range(knob.place(self.setup), value, low - ROUNDING, high + ROUNDING)
        rounding = (value.clamp(low, high) - value).detach()
        return torch.where(rounding.abs() > ROUNDING, torch.nan, value + rounding)

    def _value(self, knob: Knob, window: Window, known: dict[str, Tensor]) -> Tensor | None:
        """A setting with time as its last axis; None if it is always 0."""
        setting, (_, low, high, _) = knob.setting, knob.quantity
        if isinstance(setting, Control):
            name = knob.place(self.setup)
            if window.controls is None or setting.column >= window.controls.shape[-1]:
                given = "none" if window.controls is None else window.controls.shape[-1]
                raise InputError(
                    f"{name} follows control {setting.column}, so the call needs controls with "
                    f"{self.control_columns} columns, but has {given}."
                )
            value = window.controls[..., setting.column]
            require_range(name, value, low, high)
            if (
                high == 1
                and window.is_sampled
                and value.requires_grad
                and holds_anywhere(value == 1)
            ):
                warnings.warn(
                    f"{name}: at an efficiency of 1, noisy samples have an infinite slope, and "
                    "their gradient is wrong. Keep it below 1.",
                    InputWarning,
                    stacklevel=2,
                )
        elif knob.key in self._given:
            value = self._before_batch(self._given[knob.key], window)
        elif isinstance(setting, Trained):
            value = knob.quantity.within(setting).trained_value(self.weights.settings[knob.key])
            value = self._before_batch(value, window)
        elif isinstance(setting, Formula):
            value = self._formula(knob, window, known)
        elif setting.value == 0 and not (setting.error or knob.key in self._joint):
            return None
        else:
            value = self.errors.new_tensor(setting.value).reshape(-1)
        if knob.key in self._joint:
            value = (value + self._before_batch(self._deviation(knob), window)).clamp(low, high)
        if knob.period > 1 and not isinstance(setting, Formula):
            times = window.times(value.device) % knob.period
            # Each series may have its own times, whose axes then take the place of the batch's.
            value = value.flatten(-times.ndim if value.ndim > 1 else 0)[..., times]
        if setting.error:
            drawn = self.errors[..., self._uncertain.index(knob.key), None]
            value = (value + float(setting.error) * self._before_batch(drawn, window)).clamp(
                low, high
            )
        return knob.quantity.usable(value)

    def _deviation(self, knob: Knob) -> Tensor:
        """The last of ``errors`` picks a device by its quantile; 0 is the ideal one."""
        table, drawn = self._joint[knob.key].to(self.errors), self.errors[..., -1]
        device = (torch.special.ndtr(drawn) * len(table)).long().clamp(max=len(table) - 1)
        return table[device] * (drawn != 0).unsqueeze(-1)

    def identity(self) -> dict[str, int]:
        parts = self.setup.parts
        trained = [
            (*_owner(knob, parts), quantity.low, quantity.high)
            for knob, quantity in self.weights.trained()
        ]
        meshes = [part.wires for part in parts if isinstance(part, Mesh)]
        return {"wires or ranges": _digest([self.io_modes, trained, meshes])}

    def get_extra_state(self) -> Tensor:
        fixed = [k.setting.value for k in self._knobs.values() if isinstance(k.setting, Fixed)]
        layout = [(p.kind(), p.wires, p.options.get("matrix")) for p in self.setup.parts]
        state = super().get_extra_state()
        return torch.cat([state, state.new_tensor([_digest([self.loop_lengths, fixed, layout])])])

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        if state[-1] != self.get_extra_state()[-1].to(state):
            message = "The weights were saved with other fixed settings or loops than these."
            warnings.warn(message, InputWarning, stacklevel=2)

    def __repr__(self) -> str:
        options = f"io_modes={self.io_modes}, loops={self.setup.loops}"
        options += "" if self.ensemble is None else f", ensemble={self.ensemble}"
        shown = (
            self.setup if self.ensemble or self.errors.is_meta else self.weights.written_out(...)
        )
        for key, value in shown.to_dict().items():
            options += f", {key}={value!r}" if key in (TIME_STEP, "variables") else ""
        lines = "".join(f"\n  {part!r}," for part in shown.parts)
        return f"Circuit({options}, parts=[{lines}\n])"


def _joint_tables(knobs: list[Knob], errors: Mapping[str, list[float]]) -> dict[str, Tensor]:
    """By key, each of shape ``(devices, period)``."""
    owners = [k for k in knobs if errors and type(k.setting) in (Fixed, Trained)]
    owners = [knob for knob in owners if all(label in errors for label in knob.labels)]
    if stray := errors.keys() - {label for knob in owners for label in knob.labels}:
        raise InputError(
            f"{JOINT} has {min(stray):.60}, which is no fixed or trained setting of this setup. "
            f"If you have changed its parts, renumber or delete {JOINT}."
        )
    return {
        knob.key: torch.tensor([errors[name] for name in knob.labels], dtype=torch.float64).T
        for knob in owners
    }


def _owner(knob: Knob, parts: list[Part]) -> tuple[Any, ...]:
    return (
        (knob.name,)
        if knob.position is None
        else (parts[knob.position].kind(), parts[knob.position].wires)
    )


def _digest(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode()) % 2**24  # It survives float32.
