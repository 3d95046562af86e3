"""A record of homodyne samples."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.files.measured.choosing import (
    is_file,
    require_like_headers,
    warn_if_also_a_channel,
)
from qornn_torch.files.measured.traces import read_columns, read_trace, saturation
from qornn_torch.files.reading import PathLike
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.likelihood import Likelihood, Panel
from qornn_torch.lab.likelihoods.pulses import Window
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.shot_noise import ShotNoise
from qornn_torch.lab.likelihoods.trace_innovations import Innovations
from qornn_torch.lab.likelihoods.trace_periodogram import Periodogram, is_long_enough
from qornn_torch.lab.records.record import Record, angles, checked_controls, real
from qornn_torch.nn.inputs import record_angles
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.parts import Displacement
from qornn_torch.optics.variables import TIME_STEP

MOST_SAMPLES, _FEWEST_SAMPLES = 200_000_000, 16


class Homodyne(Record):
    """A sample of ``x cos(angle) + p sin(angle)`` at each step, for vacuum input.

    Unless the setup has a displacement, the mean is taken as an electronic offset, and removed.

    Args:
        samples: ``(steps,)``, ``(steps, io)`` or ``(runs, steps, io)``.
        angle: One number, one for each step or wire, or ``(steps, io)``.
        vacuum: The shot noise's variance, one for all or for each wire; or a trace of it, whose
            own statistical error then enters the fit, and which gives the detector's bandwidth.
        dark: Likewise the electronic noise, which is in the samples and in ``vacuum``.
        pulse: A weight for each of the samples that make one step; or how many, of equal weight.
            Traces of ``vacuum`` and ``dark`` are weighed too. A variance is that of white noise.
        jitter: The rms of the oscillator's slow phase noise: radians, or a variable's name.
        steady: The device had settled before the first sample. Or else its memory was vacuum.
        controls: ``(steps, columns)``.
        variables: Those of the setup that have another value in this record alone.
    """

    kind, title = "homodyne", "homodyne trace"
    jitter: Flaw | None = None
    window: Window | None = None

    def __init__(
        self,
        samples: Any,
        angle: Any = 0.0,
        *,
        vacuum: Any = 1.0,
        dark: Any = None,
        pulse: Any = None,
        jitter: Any = None,
        steady: bool = True,
        controls: Any = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(variables)
        self.samples = raw = _as_runs("samples", samples)
        runs, steps, wires = raw.shape
        given = {"vacuum": vacuum} | ({} if dark is None else {"dark": dark})
        levels = {name: _level(name, each, raw) for name, each in given.items()}
        angle = angles(angle)
        self.controls = None if controls is None else real("controls", controls)
        if pulse is not None:
            self.window = window = Window(real("pulse", pulse), raw, levels["vacuum"])
            self.samples, steps = window.weighed("samples", raw), steps // len(window.weights)
            levels |= {n: window.weighed(n, v) for n, v in levels.items() if v.ndim == 3}
            for name, trace in {"samples": self.samples, **levels}.items():
                if trace.ndim == 3 and trace.numel() < _FEWEST_SAMPLES:
                    raise ShapeError(f"{name} holds fewer than {_FEWEST_SAMPLES} pulses.")
            angle = window.for_each_step(angle, raw.shape[1])
            self.controls = window.for_each_step(self.controls, raw.shape[1])
        self.angle = record_angles(angle, self.samples, steps, wires)
        if self.angle.ndim > 2:
            raise ShapeError(
                "All runs share their angles. Give those that differ as several records."
            )
        self.shot_noise = ShotNoise(levels["vacuum"], levels.get("dark"), wires)
        self.steady, self.jitter = bool(steady), Flaw.of("jitter", jitter)
        self.spacing: float | None = None  # In seconds, as a file's time axis has it.
        self.reading = f"{runs:,} runs of " * (runs > 1) + f"{steps:,} homodyne samples"
        self.reading += f" on {wires} wires" * (wires > 1)
        if self.window:
            size = len(self.window.weights)
            self.reading += f", each weighed from {size:,}"
            self.reading += f" ({left} are left over)" if (left := raw.shape[1] % size) else ""

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        angle: Any = 0.0,
        *,
        channel: Any = None,
        columns: Any = None,
        window: Any = None,
        vacuum: Any = None,
        dark: Any = None,
        **options: Any,
    ) -> Self:
        """From an oscilloscope's CSV, any table, an ``.npy``, an ``.npz`` or a ``.mat``.

        ``channel`` names a column, or one for each wire, and ``columns`` gives all new names.
        ``window`` is two times, or the first and the last sample. ``vacuum`` and ``dark`` may also
        be other channels or files, and a variance is in the square of the file's unit. ``pulse``
        may be a file, and so may ``angle`` and ``controls``, with a row for each sample in the
        window.
        """
        trace = read_trace(path, channel, columns, window)
        if vacuum is None:
            trace.require_shot_noise_units()
        reading = trace.reading
        for name, given in (("vacuum", vacuum), ("dark", dark)):
            if given is None:
                continue
            warn_if_also_a_channel(given, trace.others, name)
            said = f"a variance of {given:g}" if isinstance(given, int | float) else ""
            if isinstance(given, str | os.PathLike):
                if is_file(given):
                    require_like_headers(path, given, columns)
                    other = read_trace(given, channel, columns, None, is_lenient=True)
                else:
                    other = read_trace(path, given, columns, window)
                given, said = trace.matched(other, name), other.reading
            options[name] = given
            word = "over" if name == "vacuum" else "with the dark noise of"
            reading += f"; {word} {said}" * bool(said)
        if isinstance(angle, str | os.PathLike) and os.path.isfile(angle):
            angle = read_columns(angle)
        for name in ("controls", "pulse"):
            if isinstance(options.get(name), str | os.PathLike):
                options[name] = read_columns(options[name])
        record = cls(trace.samples, angle, **options)
        size = len(record.window.weights) if record.window else 1
        record.spacing = trace.spacing and trace.spacing * size
        record.rows = Rows(lines=None if trace.lines is None else trace.lines[::size])
        record.reading = f"{record.reading}, from {reading}"
        return record

    def flaws(self) -> list[Flaw | None]:
        return [self.jitter]

    def notes(self) -> list[str]:
        return self.window.notes() if self.window else []

    def panels(self) -> list[Panel]:
        return [self.window.panel()] if self.window else []

    def _arrays(self) -> list[Any]:
        return [self.samples.flatten(0, 1).numpy()]

    def likelihood(self, circuit: Circuit) -> Likelihood:
        runs, steps, wires = self.samples.shape
        if wires != circuit.io_modes:
            raise ShapeError(
                f"it has {wires} wires, as (runs, steps, io) = {(runs, steps, wires)}, "
                f"but the setup has io_modes={circuit.io_modes}. A wire that nobody measures can "
                "be a loop of 1 that ends in a loss of efficiency 0."
            )
        step = circuit.setup.variables.constant(TIME_STEP)
        if step and self.spacing and abs(self.spacing / step - 1) > 1e-3:
            ratio = step / self.spacing * (len(self.window.weights) if self.window else 1)
            cure = f", or pulse to weigh the {ratio:.6g} samples of each" if ratio > 1.5 else ""
            raise InputError(
                f"its {'pulses' if self.window else 'samples'} are {self.spacing:.6g} s apart, but "
                f"the setup's time_step is {step:.6g} s. A fit needs one sample for each "
                f"step{cure}."
            )
        controls = checked_controls(self.controls, circuit, steps)
        if controls is not None and self.steady:
            raise InputError("a setup with controls has no steady state. Give steady=False.")
        is_displaced = any(isinstance(part, Displacement) for part in circuit.setup.parts)
        if is_displaced and self.jitter:
            raise InputError(
                "jitter turns a displacement into noise whose spectrum is not known, so it needs "
                "a setup without one."
            )
        is_constant = self.steady and circuit.period == len(self.angle) == 1
        is_long = is_constant and is_long_enough(runs, steps)
        noise = self.shot_noise.for_setup(is_displaced, is_long)
        for doubt in (doubts := noise.doubts(runs, steps)):
            warnings.warn(doubt, InputWarning, stacklevel=5)
        given = noise.normalized(self.samples), self.angle, noise, circuit, self.jitter, self.rows
        found = Periodogram(*given) if is_long else Innovations(*given, controls, self.steady)
        found.remarks = noise.notes() + doubts
        return found


def _level(name: str, given: Any, samples: Tensor) -> Tensor:
    """A variance, one for each wire, or a trace."""
    if (level := real(name, given)).numel() in (1, samples.shape[-1]):
        return level.flatten()
    level = _as_runs(name, level)
    if level.shape == samples.shape and level.equal(samples):
        raise InputError(f"{name} is the same trace as the samples.")
    if level.shape[-1] != samples.shape[-1]:
        wires = level.shape[-1], samples.shape[-1]
        raise ShapeError(f"{name} has {wires[0]} wires, but the samples have {wires[1]}.")
    return level


def _as_runs(name: str, given: Any) -> Tensor:
    if hasattr(given, "shape"):
        size = torch.Size(given.shape).numel()
        limits.require_count(f"The size of {name}", size, 0, MOST_SAMPLES)
    samples = real(name, given)
    if not 1 <= samples.ndim <= 3 or samples.numel() < _FEWEST_SAMPLES:
        raise ShapeError(
            f"{name} has shape {tuple(samples.shape)}, but must be (steps,), (steps, io) or "
            f"(runs, steps, io), with at least {_FEWEST_SAMPLES} numbers."
        )
    samples = samples[:, None] if samples.ndim == 1 else samples
    samples = samples if samples.ndim == 3 else samples[None]
    wires = f"The wires of {name}, on its last axis (runs of one wire are {name}[..., None]),"
    limits.require_count(wires, samples.shape[-1], 1, 64)
    for wire in samples.unbind(-1):
        if found := saturation(wire.numpy().ravel()):
            raise InputError(f"At sample {found[0]:,} of {name}, {found[1]}")
    return samples
