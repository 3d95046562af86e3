"""What all circuits with memory have in common: everything that follows from their system."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from qornn_torch import limits
from qornn_torch.compiled.contract import are_stock
from qornn_torch.compiled.functions import Call
from qornn_torch.dynamics import fourier, likelihood, loops, periodic
from qornn_torch.dynamics.entry import Constant, Timed, dynamics_of
from qornn_torch.dynamics.loops import Looped
from qornn_torch.dynamics.system import StateSpace, to_circuit
from qornn_torch.errors import InputError
from qornn_torch.gaussian.conventions import complex_form, quadrature_form
from qornn_torch.gaussian.rounding import holds_anywhere, rounding_error, trusted
from qornn_torch.gaussian.state import (
    GaussianState,
    StateLike,
    step_output,
    timed_memory,
)
from qornn_torch.nn import inputs, padding
from qornn_torch.nn.arguments import Arguments, checked_call, checked_controls
from qornn_torch.nn.deferred import deferred
from qornn_torch.nn.inputs import Window, expanded
from qornn_torch.nn.records import measured_by
from qornn_torch.nn.steadiness import if_steady
from qornn_torch.precision import full_precision
from qornn_torch.tensors import TensorLike, as_tensor


class Recurrent(nn.Module, ABC):
    """A circuit with memory. An ensemble puts its axis first in every result.

    ``controls``, shape ``(..., steps, columns)``, are for a ``Circuit`` with settings that follow
    them. ``start`` is the number of the first step in its schedules; a memory carries its own.
    """

    io_modes: int
    memory_modes: int
    period = 1
    """The steps after which its schedules repeat."""
    control_columns = 0
    time_step: float | Tensor | None = None
    """The duration of a step in seconds, if it is known."""
    _instead_of_run: Callable[..., Any] | None = None  # While it is the last stage of a Cascade.

    @property
    @abstractmethod
    def ensemble(self) -> int | None:
        """The number of members, or None for a single circuit."""

    @property
    @abstractmethod
    def matrix(self) -> Tensor:
        """The symplectic matrix of one pass, I/O modes first, without loss or displacement."""

    @abstractmethod
    def system(self) -> StateSpace:
        """The state-space system ``(A, B, C, D, displacement, noise)``."""

    @abstractmethod
    def reset_parameters(self) -> None:
        """Draw a new circuit."""

    @property
    def loop_lengths(self) -> tuple[int, ...]:
        """The steps that light takes round each loop."""
        return (1,) * self.memory_modes

    @property
    def is_plain(self) -> bool:
        """Whether its gates never change and all its loops take one step."""
        return (
            self.period == 1 and not self.control_columns and max(self.loop_lengths, default=1) == 1
        )

    def looped(self, window: Window) -> Looped:
        """The system of one pass at the steps of ``window``."""
        return loops.timeless(self._aligned(window.rank))

    def system_call(self) -> Call:
        """``system()``, for a compiled function."""
        return Call(StateSpace, (2,) * 6, tuple(self.system()))

    def like(self) -> Tensor:
        """A tensor with this circuit's dtype and device."""
        return next(itertools.chain(self.parameters(), self.buffers()))

    def forward(
        self, series: StateLike, memory: StateLike | None = None, **options: Any
    ) -> tuple[GaussianState, GaussianState]:
        return self.run(series, memory, **options)

    @full_precision
    def step(
        self,
        state: StateLike,
        memory: StateLike | None = None,
        *,
        controls: TensorLike | None = None,
        start: int | None = None,
    ) -> tuple[GaussianState, GaussianState]:
        """One time step: the output and the next memory. The memory starts as vacuum."""
        state = inputs.checked_input(state, self.io_modes, self.like())
        series = GaussianState(state.cov.unsqueeze(-3), state.mean.unsqueeze(-2))
        if controls is not None:
            controls = torch.atleast_1d(as_tensor(controls, state.cov.dtype)).unsqueeze(-2)
        call = checked_call(self, series, memory, controls, start)
        output, memory = self._dynamics_for(call, slice(0, 1)).step(state, call.memory)
        memory = self._marked(expanded(memory, call.batch), call.start + 1)
        return step_output(*expanded(output, call.batch)), memory

    @full_precision
    def run(
        self,
        series: StateLike,
        memory: StateLike | None = None,
        *,
        controls: TensorLike | None = None,
        lengths: TensorLike | None = None,
        start: int | None = None,
    ) -> tuple[GaussianState, GaussianState]:
        """A whole series: each step's own output, and the memory after the last.

        With ``lengths``, or with ``cov`` and ``mean`` each a ``PackedSequence``, the memory is
        that of each series' own end. Padded outputs are vacuum.
        """
        if self._instead_of_run is not None:
            return self._instead_of_run(series)
        if padding.is_packed(series):
            (cov, ends), (mean, _) = (padding.unpacked(p, lengths, self.ensemble) for p in series)
            if controls is not None and padding.is_packed([controls]):
                controls = padding.unpacked(controls, None, None)[0]
            padded, memory = self.run(
                (cov, mean), memory, controls=controls, lengths=ends, start=start
            )
            model: Any = series[0]
            packed: Any = [padding.packed_as(model, part, ends) for part in padded]
            return step_output(*packed), memory
        call = checked_call(self, series, memory, controls, start)
        steps = call.series.batch_shape[-1]
        if lengths is None and memory is None and (found := self._run_deferring_memory(call)):
            return found
        if lengths is None:
            outputs, memory = self._run(call, slice(0, steps), call.memory)
            return step_output(*outputs), self._marked(memory, call.start + steps)
        ends = padding.checked_lengths(lengths, tuple(call.series.batch_shape[:-1]), steps)
        run = functools.partial(
            self._run, call._replace(series=padding.vacuum_after(call.series, ends))
        )
        outputs, memory = padding.run_each_to_its_end(run, call.memory, ends, steps)
        return step_output(*outputs), memory

    @full_precision
    def joint_output(
        self,
        series: StateLike,
        steps: Iterable[int] | None = None,
        memory: StateLike | None = None,
        *,
        controls: TensorLike | None = None,
        start: int | None = None,
    ) -> GaussianState:
        """The outputs at ``steps`` (default: all) as one state, with their correlations.

        Its modes are the I/O modes of ``steps[0]``, then those of ``steps[1]``, and so on.
        """
        call = checked_call(self, series, memory, controls, start)
        length = call.series.batch_shape[-1]
        chosen = self._checked_steps(range(length) if steps is None else steps, length, call.batch)
        dynamics = self._dynamics_for(call, slice(0, length))
        return expanded(dynamics.joint_output(call.series, chosen, call.memory), call.batch)

    @full_precision
    def steady_output(self, steps: Iterable[int] = (0,), *, strict: bool = True) -> GaussianState:
        """``joint_output`` for vacuum input, after the transient.

        Only gaps in ``steps`` matter, and with schedules their place in the period. A circuit
        whose memory doesn't fade has no such state and raises ``NoSteadyStateError``. With
        ``strict=False`` its state is NaN, and the rest of its ensemble is unharmed.
        """
        chosen = self._checked_steps(steps, None, (self.ensemble or 1,))
        (cov, mean), settles = self._long_run("steady state").steady_output(chosen, strict)
        return GaussianState(*(if_steady(self, part, settles, strict) for part in (cov, mean)))

    @full_precision
    def noise_spectrum(
        self,
        frequencies: TensorLike,
        angle: TensorLike = 0.0,
        *,
        strict: bool = True,
        unit: str | None = None,
    ) -> Tensor:
        """What a spectrum analyser shows of each output, shape ``(..., frequencies, io)``.

        It is the noise power of ``x cos(angle) + p sin(angle)`` over that of the vacuum, in the
        steady state for vacuum input, and averaged over any schedule. Frequencies are in cycles
        per step, or in a ``unit`` such as "MHz". The lines that a displacement adds are left out.
        """
        looped, like = self._long_run("noise spectrum").looped, self.like()
        frequencies = inputs.checked_frequencies(
            frequencies, like, unit, self.time_step if unit else None
        )
        angle = inputs.checked_angle(angle, like, frequencies.shape[-1], self.io_modes, "frequency")
        with torch.no_grad():
            _, settles = periodic.steady_memory(looped, strict)
        density = periodic.spectrum(looped, frequencies).real
        xx, pp = density.diagonal(dim1=-2, dim2=-1).chunk(2, dim=-1)
        xp = density.diagonal(self.io_modes, dim1=-2, dim2=-1)
        apart = xx * angle.cos() ** 2 + pp * angle.sin() ** 2
        power = if_steady(self, apart + xp * (2 * angle).sin(), settles, strict)
        return trusted(power, rounding_error(apart / power.abs()), "noise_spectrum")

    @full_precision
    def frequency_response(self, frequencies: TensorLike, unit: str | None = None) -> Tensor:
        """The complex amplitude from each input to each output, ``(..., frequencies, io, io)``.

        It is ``sum_k h_k exp(-2 pi i f k)``, with the sign of network analysers, and a row for each
        output. The circuit must be passive and constant. Frequencies are as for ``noise_spectrum``.
        """
        looped, like = self._long_run("frequency response").looped, self.like()
        whole = to_circuit(looped.system).detach()
        squeezing = (whole - quadrature_form(complex_form(whole))).abs()
        if self.period > 1 or holds_anywhere(squeezing > 1000 * torch.finfo(like.dtype).eps):
            raise InputError(
                "A circuit with squeezers, feedforward or schedules mixes frequencies, so it has "
                "no frequency response. See noise_spectrum and impulse_response."
            )
        cycles = inputs.checked_frequencies(
            frequencies, like, unit, self.time_step if unit else None
        )
        return periodic.transfer_function(looped, cycles)

    @full_precision
    def log_likelihood(
        self,
        samples: TensorLike,
        series: StateLike | None = None,
        angle: TensorLike = 0.0,
        *,
        controls: TensorLike | None = None,
        steady: bool = False,
        strict: bool = True,
        start: int = 0,
    ) -> Tensor:
        """The log of the probability density of a homodyne record, shape ``(...)``.

        ``samples`` is ``(..., steps, io)`` with a vacuum variance of 1, as ``homodyne`` gives it
        for one shot, and ``angle`` is as there. The input ``series`` is vacuum by default. The
        memory starts as vacuum, or with ``steady`` as that of ``steady_output``, with its
        ``strict``. Each member of an ensemble scores every record.
        """
        record = inputs.checked_record(samples, self.io_modes, self.like())
        measured, batch, settles = measured_by(
            self, record.shape, series, angle, controls, start, steady, strict
        )
        total = likelihood.log_likelihood(measured, record).expand(batch)
        return total if settles is None else if_steady(self, total, settles, strict)

    @full_precision
    def impulse_response(
        self, length: int, *, controls: TensorLike | None = None, start: int = 0
    ) -> Tensor:
        """What an input adds to the outputs from then on, ``(length, 2 io, 2 io)``.

        That is ``D, C B, C A B, ...``. If gates change in time, it is for an input at ``start``.
        """
        length = limits.require_count("length", length, 1, limits.MAX_STEPS)
        size = (self.ensemble or 1) * 4 * self.io_modes * (self.io_modes + len(self.loop_lengths))
        limits.require_memory(32 * length * size, f"A response of {length:,} steps")
        controls = checked_controls(self, controls, length)
        rank = 0 if controls is None else controls.ndim - 2
        window = Window(limits.require_count("start", start, 0), length, controls, rank, False)
        return self._dynamics(window).impulse_response(length)

    @full_precision
    def spectral_radius(self) -> Tensor:
        """How much the memory grows per step in the long run. Below 1 it fades."""
        return self._long_run("spectral radius").spectral_radius()

    @full_precision
    def homodyne(
        self,
        series: StateLike,
        angle: TensorLike = 0.0,
        shots: int | None = 1,
        *,
        controls: TensorLike | None = None,
        start: int = 0,
    ) -> Tensor:
        """Measure ``x cos(angle) + p sin(angle)`` on every output, shape ``(..., steps, io)``.

        The result is the average of ``shots`` runs from a vacuum memory (None: its expectation).
        Its noise is correlated between steps as the outputs are, and is differentiable. ``angle``
        is one number, one for each step, one for each wire, or has the shape ``(steps, io)``.
        """
        spread = 0.0 if shots is None else limits.require_count("shots", shots, 1) ** -0.5
        call = checked_call(self, series, None, controls, start)
        steps = call.series.batch_shape[-1]
        angle = inputs.checked_angle(angle, self.like(), steps, self.io_modes, "step", not spread)
        if spread and call.controls is not None and call.controls.requires_grad:
            for circuit in (m for m in self.modules() if hasattr(m, "_warn_of_no_loss")):
                circuit._warn_of_no_loss(call.controls)  # type: ignore[operator]
        samples = self._dynamics_for(call, slice(0, steps)).sample_outputs(call.series, spread)
        x, p = samples.chunk(2, dim=-1)
        return x * angle.cos() + p * angle.sin()

    @full_precision
    def _outputs(self, series: GaussianState) -> GaussianState:
        """What a call gives from a vacuum memory, without the work for the memory after it."""
        if not are_stock(self):
            return self(series)[0]
        call = checked_call(self, series, None, None, None)
        dynamics = self._dynamics_for(call, slice(0, series.batch_shape[-1]))
        return dynamics.outputs(call.series, call.memory)

    def _run(
        self, call: Arguments, steps: slice, memory: GaussianState
    ) -> tuple[GaussianState, GaussianState]:
        count = steps.stop - steps.start
        outputs = call.series if 0 < count == call.series.batch_shape[-1] else call.series.at(steps)
        if count:
            found = self._run_from_weights(outputs, memory, call.rank)
            outputs, memory = found or self._dynamics_for(call, steps).propagate(outputs, memory)
        return expanded(outputs, (*call.batch, count)), expanded(memory, call.batch)

    def _run_deferring_memory(self, call: Arguments) -> tuple[GaussianState, GaussianState] | None:
        """Beside a short loop, a long one's memory costs a hundred times its outputs."""
        lengths = self.loop_lengths
        if self.period > 1 or self.control_columns or not fourier.suits(lengths, call.series):
            return None
        dynamics = self._dynamics_for(call, slice(0, steps := call.series.batch_shape[-1]))
        if not fourier.is_accurate(dynamics.looped, call.series):
            return None
        series = GaussianState(*map(Tensor.clone, call.series))
        memory = deferred(lambda: expanded(dynamics.propagate(series, call.memory)[1], call.batch))
        outputs = fourier.outputs(dynamics.looped, series)
        return step_output(*expanded(outputs, (*call.batch, steps))), memory

    def _run_from_weights(
        self, series: GaussianState, memory: GaussianState, rank: int
    ) -> tuple[GaussianState, GaussianState] | None:
        """A shorter way than through the system, if there is one."""
        return None

    def _whole_system(self, controls: TensorLike | None) -> StateSpace:
        if controls is None:
            looped = self.looped(Window(0, 1) if self.control_columns else self._period(""))
        else:
            *batch, steps, _ = torch.atleast_2d(as_tensor(controls)).shape
            checked = checked_controls(self, controls, steps)
            looped = self.looped(Window(0, steps, checked, len(batch)))
        size = 200 * looped.system.D[..., 0, 0].numel() * (self.io_modes + self.memory_modes) ** 2
        limits.require_memory(size, "The system on the whole memory")
        is_timed = self.period > 1 or controls is not None
        return loops.unrolled(looped).map(lambda part: part if is_timed else part.squeeze(-3))

    def _aligned(self, rank: int) -> StateSpace:
        """The system, with the ensemble's axis in front of ``rank`` batch axes."""
        if self.ensemble is None or not rank:
            return self.system()
        return self.system().map(lambda part: part.unflatten(0, (len(part), *[1] * rank)))

    def _dynamics(self, window: Window) -> Constant | Timed:
        """What every method computes with."""
        if self.is_plain:
            return dynamics_of(self._aligned(window.rank))
        steps = window.steps if self.control_columns else min(window.steps, self.period)
        return dynamics_of(self.looped(window._replace(steps=max(steps, 1))))

    def _dynamics_for(self, call: Arguments, steps: slice) -> Constant | Timed:
        controls = None if call.controls is None else call.controls[..., steps, :]
        count = steps.stop - steps.start
        return self._dynamics(Window(call.start + steps.start, count, controls, call.rank))

    def _long_run(self, wanted: str) -> Constant | Timed:
        return self._dynamics(self._period(wanted))

    def _period(self, wanted: str) -> Window:
        if self.control_columns:
            raise InputError(
                f"A circuit whose gates follow controls has no {wanted}: it depends on them. "
                "Write them as a schedule, or use joint_output on a long series."
            )
        limits.require_count("The schedules' common period", self.period, 1, limits.MAX_PERIOD)
        return Window(0, self.period)

    def _marked(self, memory: GaussianState, step: int) -> GaussianState:
        return memory if self.period == 1 else timed_memory(*memory, step)

    def _checked_steps(
        self, steps: Iterable[int], length: int | None, batch: tuple[int, ...]
    ) -> list[int]:
        return inputs.checked_steps(steps, length, batch, self.io_modes, len(self.loop_lengths))
