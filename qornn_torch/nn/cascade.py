"""Circuits in series."""

import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from qornn_torch.compiled.contract import CALLS, is_stock
from qornn_torch.dynamics.loops import Looped, chained
from qornn_torch.dynamics.system import StateSpace, in_series
from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.gaussian.gates import embed
from qornn_torch.gaussian.state import GaussianState, StateLike
from qornn_torch.nn.inputs import Window
from qornn_torch.nn.qornn import QORNNCell
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.precision import full_precision
from qornn_torch.tensors import TensorLike


class Cascade(Recurrent):
    """Layers, cells, circuits or cascades in series, with every correlation between them kept.

    It is called as a ``QORNN`` is, and ``step`` takes one step. Its memory is one state over the
    memory modes of all stages, in order. All stages see the same controls.
    """

    def __init__(self, *stages: Recurrent) -> None:
        super().__init__()
        if not stages or not all(isinstance(stage, Recurrent) for stage in stages):
            raise InputError(
                "Cascade takes one or more QORNN, QORNNCell, Circuit or Cascade modules."
            )
        if len(widths := {stage.io_modes for stage in stages}) > 1:
            raise ShapeError(f"The stages must have equal io_modes, but have {sorted(widths)}.")
        if len(sizes := {stage.ensemble or 1 for stage in stages} - {1}) > 1:
            raise ShapeError(f"The stages must have equal ensembles, but have {sorted(sizes)}.")
        self.stages = nn.ModuleList(stages)
        self.io_modes = stages[0].io_modes
        fixed = [step for stage in stages if isinstance(step := stage.time_step, float)]
        if not all(math.isclose(step, fixed[0], rel_tol=1e-6) for step in fixed):
            raise ShapeError(
                f"The stages must have one time_step, but have {sorted(set(fixed))} s."
            )

    def __iter__(self) -> Iterator[Recurrent]:
        return iter(self.stages)  # type: ignore[arg-type]

    @property
    def ensemble(self) -> int | None:
        sizes = [stage.ensemble for stage in self if stage.ensemble is not None]
        return max(sizes) if sizes else None

    @property
    def memory_modes(self) -> int:  # type: ignore[override]
        return sum(self.loop_lengths)

    @property
    def period(self) -> int:  # type: ignore[override]
        return functools.reduce(math.lcm, [stage.period for stage in self])

    @property
    def control_columns(self) -> int:  # type: ignore[override]
        return max([stage.control_columns for stage in self])

    @property
    def loop_lengths(self) -> tuple[int, ...]:
        return tuple([length for stage in self for length in stage.loop_lengths])

    @property
    def time_step(self) -> float | Tensor | None:  # type: ignore[override]
        known = [step for stage in self if (step := stage.time_step) is not None]
        steps = [torch.as_tensor(step, dtype=torch.float64).detach().cpu() for step in known]
        if not all(torch.allclose(step, steps[0], rtol=1e-6, atol=0) for step in steps):
            raise InputError("The stages must have one time_step, but theirs differ.")
        return known[0] if known else None

    @property
    def is_plain(self) -> bool:
        return all(stage.is_plain for stage in self)

    def forward(
        self, series: StateLike, memory: StateLike | None = None, **options: Any
    ) -> tuple[GaussianState, GaussianState]:
        """The stages run as one system. Only the last one's outputs exist, for its hooks to see."""
        *_, last = self
        own = [] if torch.compiler.is_compiling() else [s for s in self if not is_stock(s, CALLS)]
        if any(stage is not last or isinstance(stage, QORNNCell) for stage in own):
            warnings.warn(
                "Only the last stage of a Cascade is called, so another's own forward or hook has "
                "no effect. Override its system() instead.",
                InputWarning,
                stacklevel=4,
            )
        if last not in own or isinstance(last, QORNNCell):
            return self.run(series, memory, **options)

        def whole(given: StateLike) -> tuple[GaussianState, GaussianState]:
            if given is not series:
                raise InputError("In a Cascade, a stage's forward or hook can't change its input.")
            return self.run(series, memory, **options)

        last._instead_of_run = whole
        try:
            return last(series, memory)
        finally:
            last._instead_of_run = None

    @property
    def matrix(self) -> Tensor:
        return self._matrix()

    @full_precision
    def _matrix(self) -> Tensor:
        gates, start = [], self.io_modes
        for stage in self:
            modes = [*range(self.io_modes), *range(start, start + stage.memory_modes)]
            gates.append(embed(stage.matrix, modes, self.io_modes + self.memory_modes))
            start += stage.memory_modes
        return functools.reduce(lambda earlier, later: later @ earlier, gates)

    @full_precision
    def system(self, controls: TensorLike | None = None) -> StateSpace:
        """The system on the whole memory. Schedules and ``controls`` give it a time axis, -3."""
        if self.period > 1 or self.control_columns or controls is not None:
            return self._whole_system(controls)
        self._require_one_dtype()
        return functools.reduce(in_series, [stage.system() for stage in self])

    def looped(self, window: Window) -> Looped:
        self._require_one_dtype()
        return functools.reduce(chained, [stage.looped(window) for stage in self])

    def like(self) -> Tensor:
        return next(iter(self)).like()

    def _require_one_dtype(self) -> None:
        if len(dtypes := {stage.like().dtype for stage in self}) > 1:
            raise InputError(f"The stages must have one dtype, but have {dtypes}.")

    def reset_parameters(self) -> None:
        for stage in self:
            stage.reset_parameters()
