"""Checking what a circuit is called with."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import CorrelatedInputError, InputError, InputWarning, ShapeError
from qornn_torch.gaussian.state import (
    GaussianState,
    StateLike,
    as_indices,
    as_state,
    is_step_output,
)
from qornn_torch.tensors import TensorLike, as_tensor, is_readable


class Window(NamedTuple):
    """The steps for which a system is built: ``steps`` of them, from ``start`` on.

    ``controls`` is ``(..., steps, columns)``. An ensemble's axis goes before ``rank`` batch axes.
    """

    start: int
    steps: int
    controls: Tensor | None = None
    rank: int = 0
    needs_noise: bool = True


def checked_input(state: StateLike, io_modes: int, model: Tensor) -> GaussianState:
    if isinstance(state, tuple | list) and state and is_step_output(state):
        raise CorrelatedInputError(
            "This input is a circuit's per-step output, which lacks its correlations with the "
            "other steps, so the result would be wrong. Use Cascade(first, second) instead."
        )
    return _fitting(state, model, "input", "io_modes", io_modes)


def checked_series(series: StateLike, io_modes: int, model: Tensor) -> GaussianState:
    series = checked_input(series, io_modes, model)
    if series.cov.ndim < 3:
        size = 2 * io_modes
        raise ShapeError(
            f"cov has shape {tuple(series.cov.shape)}, but a series has a time axis: "
            f"(..., steps, {size}, {size}). For a single step use QORNNCell or step."
        )
    return series


def checked_memory(memory: StateLike | None, modes: int, model: Tensor) -> GaussianState:
    if memory is None:
        cov = torch.eye(2 * modes, dtype=model.dtype, device=model.device)
        return GaussianState(cov, cov.new_zeros(2 * modes))
    return _fitting(memory, model, "memory", "memory_modes", modes)


def _fitting(state: StateLike, model: Tensor, name: str, option: str, modes: int) -> GaussianState:
    state = as_state(state, model)
    if state.modes != modes:
        raise ShapeError(
            f"The {name}'s cov has shape {tuple(state.cov.shape)}, which is {state.modes} modes, "
            f"but this layer has {option}={modes}."
        )
    if state.cov.dtype != model.dtype:
        raise InputError(
            f"The {name} is {state.cov.dtype}, but this layer is {model.dtype}. "
            "Convert one of them with .to(dtype)."
        )
    return state


def checked_steps(
    steps: Iterable[int], length: int | None, batch: tuple[int, ...], io_modes: int, loops: int
) -> list[int]:
    """Distinct steps whose joint state fits in memory. ``length`` is that of the series."""
    chosen = as_indices("steps", steps)
    if length is not None:
        if outside := [t for t in chosen if not -length <= t < length]:
            raise InputError(f"steps has {outside[0]}, but the series has {length} steps.")
        chosen = [t % length for t in chosen]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"steps must be one or more distinct steps, but is {chosen}.")
    io, size, span = 2 * io_modes, 2 * (io_modes + loops), max(chosen) - min(chosen) + 1
    numbers = len(chosen) ** 2 * io * (size + 4 * io) + 4 * span * size * (size if length else io)
    limits.require_memory(
        8 * math.prod(batch) * numbers, f"The joint state of {len(chosen):,} steps"
    )
    return chosen


def checked_frequencies(frequencies: TensorLike, model: Tensor) -> Tensor:
    """In cycles per step, along one axis."""
    given = as_tensor(frequencies, model.dtype, model.device).flatten()
    if is_readable(given) and given.numel():
        if given.is_complex() or not given.isfinite().all():
            raise InputError("frequencies must be real and finite.")
        if (highest := float(given.detach().abs().max())) > 1:
            warnings.warn(
                f"frequencies reaches {highest:g}, but is in cycles per step, in which a spectrum "
                "repeats after 1. For hertz, multiply by the duration of a step.",
                InputWarning,
                stacklevel=4,
            )
    return given


def checked_angle(
    angle: TensorLike, model: Tensor, count: int, io_modes: int, each: str, may_scan: bool = True
) -> Tensor:
    """Angles that broadcast with ``(count, io_modes)``. ``each`` says what is counted.

    With ``may_scan``, a single wire may be seen at several angles, which then take its axis.
    """
    angle = as_tensor(angle, model.dtype, model.device)
    shape = tuple(angle.shape)
    if len(shape) == 1 and shape[0] == count > 1:
        if io_modes == count or (io_modes == 1 and each == "frequency"):
            raise ShapeError(
                f"angle has shape {shape}, which is ambiguous. Give ({count}, 1) for one angle a "
                f"{each}, or (1, {count}) for the same angles at every {each}."
            )
        return angle.unsqueeze(-1)
    rows, columns = (1, 1, *shape)[-2:]
    if rows not in (1, count) or not (columns in (1, io_modes) or (may_scan and io_modes == 1)):
        raise ShapeError(
            f"angle has shape {shape}, but must be one number, one a {each} ({count},), one a "
            f"wire ({io_modes},), or (..., {count}, {io_modes})."
        )
    return angle


def expanded(state: GaussianState, batch: tuple[int, ...]) -> GaussianState:
    if state.cov.shape[:-2] == batch == state.mean.shape[:-1]:
        return GaussianState(*state)
    size = state.cov.shape[-1]
    return GaussianState(state.cov.expand(*batch, size, size), state.mean.expand(*batch, size))
