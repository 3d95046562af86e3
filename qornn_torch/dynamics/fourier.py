"""Outputs from a vacuum memory, as convolutions whose cost ignores the loops' lengths."""

import math

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.compiled import traces
from qornn_torch.dynamics.loops import Looped
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.state import GaussianState

_FEWEST_IN_FLIGHT, _MOST_WIRES, _LARGEST = 24, 2, 1e3
_DAMPING = 1500.0  # Over the series. It balances rounding against what folds back from 4 series on.


def suits(lengths: tuple[int, ...], inputs: GaussianState) -> bool:
    """Whether the loops are long, also over their common divisor, and the series longer."""
    return (
        sum(lengths) >= max(_FEWEST_IN_FLIGHT, 4 * len(lengths)) * (math.gcd(*lengths) or 1)
        and inputs.batch_shape[-1] >= max(lengths)
        and inputs.modes <= _MOST_WIRES
    )


def is_accurate(looped: Looped, inputs: GaussianState) -> bool:
    """A transform rounds all steps alike, so a loop that amplifies would drown the early ones."""
    A = looped.system.A
    if (
        A.dtype != torch.float64
        or not traces.are_ordinary([A, *inputs])
        or not A.numel() * inputs.cov.numel()
    ):
        return False
    is_modest = all(part.detach().abs().max() < _LARGEST for part in (*looped.system[:4], *inputs))
    return is_modest and bool(torch.linalg.matrix_norm(A.detach(), 2).max() < 1 + 1e-12)


def outputs(looped: Looped, inputs: GaussianState) -> GaussianState:
    system, steps, count = looped.system, inputs.batch_shape[-1], len(looped.lengths)
    io, batch = (
        system.D.shape[-1],
        torch.broadcast_shapes(looped.batch_shape, inputs.batch_shape[:-1]),
    )
    size = math.prod(batch) * steps * (io**4 + 4 * (io + 2 * count) ** 2)
    limits.require_memory(64 * size, f"A series of {steps:,} steps with batch shape {tuple(batch)}")
    read = _reading(looped, steps)
    written = [_delayed(read[..., i : i + 1], lag) for i, lag in enumerate(2 * looped.lengths)]
    at_once = _delayed(identity_like(system.D).expand(*read.shape[:-1], -1), 0, 1)
    whole = torch.cat([at_once, *written], -1)
    response = whole @ torch.cat([system.D, system.B], -2)
    dark = _sandwich(whole @ system.added_by_vacuum(), whole)
    for loop, length in enumerate(looped.lengths):  # The pulses that are in flight at first.
        own = _sandwich(read[..., loop::count], read[..., loop::count])
        dark = dark + own - _delayed(own, length)
    squared = (response[..., :, None, :, None] * response[..., None, :, None, :]).flatten(-4, -3)
    excess = (inputs.cov - identity_like(inputs.cov)).flatten(-2)
    cov = dark.cumsum(-3) + _convolved(squared.flatten(-2), excess).unflatten(-1, (io, io))
    mean = _convolved(response, inputs.mean)
    if system.displacement is not None:
        mean = mean + (whole @ system.displacement).squeeze(-1).cumsum(-2)
    return GaussianState((cov + cov.mT) / 2, mean)


def _reading(looped: Looped, steps: int) -> Tensor:
    """What a pulse that arrives from a loop adds to each output from then on."""
    A, _, C, _ = looped.system[:4]
    size, rate = fast_size(4 * steps), math.log(_DAMPING) / steps
    lengths = torch.tensor(2 * looped.lengths)
    turns = (torch.arange(size // 2 + 1)[:, None] * lengths % size).double() / size
    delay = torch.polar((-rate * lengths.double()).exp(), -2 * math.pi * turns)
    spectrum = torch.linalg.solve_ex(identity_like(A) - A.mT * delay[:, None], C.mT + 0j)[0].mT
    damped = torch.fft.irfft(spectrum, size, -3)[..., :steps, :, :]
    return damped * (rate * torch.arange(steps, dtype=A.dtype)).exp()[:, None, None]


def _delayed(series: Tensor, lag: int, kept: int | None = None) -> Tensor:
    """Its first steps, ``lag`` later, and zeros around them."""
    steps = series.shape[-3]
    kept = steps - lag if kept is None else kept
    return torch.nn.functional.pad(series[..., :kept, :, :], (0, 0, 0, 0, lag, steps - lag - kept))


def _sandwich(left: Tensor, right: Tensor) -> Tensor:
    return (left.unsqueeze(-2) * right.unsqueeze(-3)).sum(-1)


def _convolved(matrices: Tensor, vectors: Tensor) -> Tensor:
    steps, size = vectors.shape[-2], fast_size(2 * vectors.shape[-2])
    left, right = torch.fft.rfft(matrices.movedim(-3, -1), size), torch.fft.rfft(vectors.mT, size)
    return torch.fft.irfft((left * right.unsqueeze(-3)).sum(-2), size)[..., :steps].mT


def fast_size(least: int) -> int:
    return min(odd * 2 ** max(math.ceil(math.log2(least / odd)), 1) for odd in (1, 3, 5))
