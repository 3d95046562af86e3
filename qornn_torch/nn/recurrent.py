"""What cells, layers and cascades have in common: everything that follows from their system."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from qornn_torch import limits
from qornn_torch.dynamics import joint, response, steady
from qornn_torch.dynamics.series import block_length, propagate
from qornn_torch.dynamics.system import StateSpace, step
from qornn_torch.errors import CorrelatedInputError, InputError, NoSteadyStateError, ShapeError
from qornn_torch.gaussian.state import (
    GaussianState,
    StateLike,
    as_state,
    is_step_output,
    joint_batch,
    step_output,
)
from qornn_torch.precision import full_precision


class Recurrent(nn.Module, ABC):
    """A circuit with memory. An ensemble puts its axis first in every result."""

    io_modes: int
    memory_modes: int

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

    @full_precision
    def step(
        self, state: StateLike, memory: StateLike | None = None
    ) -> tuple[GaussianState, GaussianState]:
        """One time step: the output and the next memory. The memory starts as vacuum."""
        state = self._checked_input(state)
        system = self._aligned(state.batch_shape, state)
        memory, batch = self._checked_memory(memory, system, state.batch_shape)
        output, memory = step(system, state, memory)
        return step_output(*_expanded(output, batch)), _expanded(memory, batch)

    @full_precision
    def run(
        self, series: StateLike, memory: StateLike | None = None
    ) -> tuple[GaussianState, GaussianState]:
        """A whole series: each step's own output, and the memory after the last."""
        series = self._checked_series(series)
        *given, steps = series.batch_shape
        system = self._aligned(tuple(given), series)
        memory, batch = self._checked_memory(memory, system, tuple(given))
        outputs = series
        if steps:
            self._require_room(system, batch, steps)
            outputs, memory = propagate(system, series, memory)
        return step_output(*_expanded(outputs, (*batch, steps))), _expanded(memory, batch)

    @full_precision
    def joint_output(
        self,
        series: StateLike,
        steps: Iterable[int] | None = None,
        memory: StateLike | None = None,
    ) -> GaussianState:
        """The outputs at ``steps`` (default: all) as one state, with their correlations.

        Its modes are the I/O modes of ``steps[0]``, then those of ``steps[1]``, and so on.
        """
        series = self._checked_series(series)
        *given, length = series.batch_shape
        system = self._aligned(tuple(given), series)
        memory, batch = self._checked_memory(memory, system, tuple(given))
        chosen = self._checked_steps(range(length) if steps is None else steps, length, batch)
        return _expanded(joint.joint_output(system, series, chosen, memory), batch)

    @full_precision
    def steady_output(self, steps: Iterable[int] = (0,), *, strict: bool = True) -> GaussianState:
        """``joint_output`` for vacuum input, after the transient. Only gaps in ``steps`` matter.

        A circuit whose memory doesn't fade has no such state and raises ``NoSteadyStateError``.
        With ``strict=False`` its state is NaN, and the rest of its ensemble is unharmed.
        """
        system = self.system()
        chosen = self._checked_steps(steps, None, system.A.shape[:-2])
        (cov, mean), settles = joint.steady_output(system, chosen)
        if settles.all():
            return GaussianState(cov, mean)
        if strict:
            radius = steady.spectral_radius(system).detach()[~settles]
            members = (~settles).nonzero().flatten().tolist()
            who = "This circuit" if self.ensemble is None else f"Member {members[0]}"
            hint = "" if self.ensemble is None else " With strict=False such members give NaN."
            raise NoSteadyStateError(
                f"{who} has no steady state: its loop amplifies or never forgets (the spectral "
                f"radius of A is {radius[0]:.8g}, and must be below 1).{hint}"
            )
        mean = torch.where(settles[..., None], mean, torch.nan)
        return GaussianState(torch.where(settles[..., None, None], cov, torch.nan), mean)

    @full_precision
    def impulse_response(self, length: int) -> Tensor:
        """``D, C B, C A B, ...``: what an input adds to the outputs, ``(length, 2 io, 2 io)``."""
        limits.require_count("length", length, 1, limits.MAX_STEPS)
        system = self.system()
        limits.require_memory(
            32 * length * (system.C.numel() + system.D.numel()), f"A response of {length:,} steps"
        )
        return response.impulse_response(system, length)

    @full_precision
    def spectral_radius(self) -> Tensor:
        """How much the memory grows per step in the long run. Below 1 it fades."""
        return steady.spectral_radius(self.system())

    @full_precision
    def homodyne(
        self, series: StateLike, angle: Tensor | float = 0.0, shots: int | None = 1
    ) -> Tensor:
        """Measure ``x cos(angle) + p sin(angle)`` on every output, shape ``(..., steps, io)``.

        The result is the average of ``shots`` runs from a vacuum memory (None: its expectation).
        Its noise is correlated between steps as the outputs are, and is differentiable.
        """
        if shots is not None:
            limits.require_count("shots", shots, 1)
        series = self._checked_series(series)
        system = self._aligned(series.batch_shape[:-1], series)
        samples = joint.sample_outputs(system, series, 0.0 if shots is None else shots**-0.5)
        x, p = samples.chunk(2, dim=-1)
        angle = torch.as_tensor(angle, dtype=x.dtype, device=x.device)
        return x * angle.cos() + p * angle.sin()

    def _checked_input(self, state: StateLike) -> GaussianState:
        state = as_state(state)
        if is_step_output(state):
            raise CorrelatedInputError(
                "This input is a circuit's per-step output, which lacks its correlations with the "
                "other steps, so the result would be wrong. Use Cascade(first, second) instead."
            )
        return _with_modes(state, "cov", "io_modes", self.io_modes)

    def _checked_series(self, series: StateLike) -> GaussianState:
        series = self._checked_input(series)
        if series.cov.ndim < 3:
            size = 2 * self.io_modes
            raise ShapeError(
                f"cov has shape {tuple(series.cov.shape)}, but a series has a time axis: "
                f"(..., steps, {size}, {size}). For a single step use QORNNCell."
            )
        return series

    def _aligned(self, batch: tuple[int, ...], state: GaussianState) -> StateSpace:
        """The system, with the ensemble's axis in front of the input's ``batch`` axes."""
        system = self.system()
        _require_dtype("input", state, system)
        if self.ensemble is None or not batch:
            return system
        return system.map(lambda part: part.unflatten(0, (len(part), *[1] * len(batch))))

    def _checked_memory(
        self, memory: StateLike | None, system: StateSpace, given: tuple[int, ...]
    ) -> tuple[GaussianState, tuple[int, ...]]:
        """The memory to start from, and the batch shape of the results."""
        batch = tuple(given) if self.ensemble is None else (self.ensemble, *given)
        if memory is None:
            return system.vacuum_memory(), batch
        memory = _with_modes(as_state(memory), "memory's cov", "memory_modes", self.memory_modes)
        _require_dtype("memory", memory, system)
        if self.ensemble is not None and len(memory.batch_shape) > len(batch):
            raise ShapeError(
                f"memory has batch shape {tuple(memory.batch_shape)}, but for this ensemble and "
                f"input it must be {batch}."
            )
        return memory, joint_batch("the output", batch, "memory", memory.batch_shape)

    def _checked_steps(
        self, steps: Iterable[int], length: int | None, batch: tuple[int, ...]
    ) -> list[int]:
        chosen = [operator.index(t) for t in steps]
        if length is not None:
            if outside := [t for t in chosen if not -length <= t < length]:
                raise InputError(f"steps has {outside[0]}, but the series has {length} steps.")
            chosen = [t % length for t in chosen]
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"steps must be one or more distinct steps, but is {chosen}.")
        io, size = 2 * self.io_modes, 2 * (self.io_modes + self.memory_modes)
        span = max(chosen) - min(chosen) + 1
        numbers = len(chosen) ** 2 * io * (size + 4 * io) + 4 * span * size * (
            size if length else io
        )
        limits.require_memory(
            8 * math.prod(batch) * numbers, f"The joint state of {len(chosen):,} steps"
        )
        return chosen

    def _require_room(self, system: StateSpace, batch: tuple[int, ...], steps: int) -> None:
        if torch.compiler.is_compiling() or system.A.is_meta:
            return
        io, memory, length = 2 * self.io_modes, 2 * self.memory_modes, block_length(system, steps)
        size = math.prod(batch) * steps * (4 * io**2 + 6 * memory**2 / length)
        size += math.prod(batch) // (self.ensemble or 1) * steps * length * io**2
        request = f"A series of {steps:,} steps with batch shape {batch}, if not fed in chunks,"
        limits.require_memory(size * system.A.element_size(), request)


def _with_modes(state: GaussianState, name: str, option: str, modes: int) -> GaussianState:
    if state.modes != modes:
        raise ShapeError(
            f"{name} has shape {tuple(state.cov.shape)}, which is {state.modes} modes, "
            f"but this layer has {option}={modes}."
        )
    return state


def _require_dtype(name: str, state: GaussianState, system: StateSpace) -> None:
    if state.cov.dtype != system.A.dtype:
        raise InputError(
            f"The {name} is {state.cov.dtype}, but this layer is {system.A.dtype}. "
            "Convert one of them with .to(dtype)."
        )


def _expanded(state: GaussianState, batch: tuple[int, ...]) -> GaussianState:
    size = state.cov.shape[-1]
    return GaussianState(state.cov.expand(*batch, size, size), state.mean.expand(*batch, size))
