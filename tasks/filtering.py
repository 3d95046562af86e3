"""The fidelity of one-mode states after a channel and a decoder that never change.

Each output is then a convolution of the inputs' excess over the vacuum. Written so, all of it
compiles, from the decoder's weights to the mean fidelity and back.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch.compiled import traces
from qornn_torch.compiled.functions import THOROUGH, compiled
from qornn_torch.dynamics.response import response_to
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import identity_like, real_form
from qornn_torch.gaussian.overlap import one_mode_fidelity
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.tasks.layers import is_passive_layer

_BASIS = [[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]]
_DELAYS_AT_ONCE = 8  # Tasks of nearly the same delays then share a program.


class _Layout(NamedTuple):
    warmup: int
    repeats: int
    is_passive: bool


def applies(decoder: Recurrent, series: GaussianState, repeats: int) -> bool:
    steps, size = series.batch_shape[-1], 2 * (decoder.io_modes + decoder.memory_modes)
    operations = 7 * steps**2 + steps * repeats * size**2 * (decoder.io_modes + 1) + 12 * size**3
    return (
        series.modes == 1
        and decoder.period == 1
        and not decoder.control_columns
        and operations < THOROUGH
        and traces.is_plain([*series, decoder.like()])
        and traces.is_enabled()
    )


def fidelities(
    decoder: Recurrent,
    response: Tensor,
    series: GaussianState,
    delay: Tensor,
    warmup: int,
    repeats: int,
) -> Tensor:
    """The mean over time, ``(members, series)``, from ``max(warmup, delay)`` on.

    ``response`` is that of a passive, cold channel over ``repeats`` times the series' steps. Each
    of the decoder's I/O modes has a copy of it, and each state is sent ``repeats`` times.
    """
    choices = -(-(int(delay.max()) + 1) // _DELAYS_AT_ONCE) * _DELAYS_AT_ONCE
    chosen = (delay[:, None, None] == torch.arange(choices)).to(response.dtype)
    return _fidelities(
        decoder.later_system()._replace(spread=1),
        response[..., 0],
        chosen,
        series.cov,
        series.mean if series.mean.requires_grad or series.mean.any() else None,
        _Layout(warmup, repeats, is_passive_layer(decoder)),
    )


@compiled(0, 2, 1, 3, 2, budget=THOROUGH, is_cost=True)
def _fidelities(
    decoder: StateSpace,
    taps: Tensor,
    chosen: Tensor,
    cov: Tensor,
    mean: Tensor | None,
    layout: _Layout,
) -> Tensor:
    steps, copies, repeats = cov.shape[-3], decoder.D.shape[-1] // 2, layout.repeats
    one = torch.eye(copies, dtype=taps.dtype)
    drive = real_form(taps[:, :1, None] * one, taps[:, 1:, None] * one)
    response = response_to(decoder, drive)[..., ::copies, :]
    # Axes: the steps since a state was sent, the output's quadrature, its copies, the input's.
    response = response.unflatten(-1, (2, copies)).unflatten(-4, (steps, repeats))
    response = response.movedim(-4, -1).flatten(-2)
    # A covariance is [[a + u, v], [v, a - u]]. In these terms a passive filter has zeros to skip.
    parts = response.movedim(-1, -3).unsqueeze(-3)
    kernel = _entries(parts @ taps.new_tensor(_BASIS) @ parts.mT).sum(-3).flatten(-3, -2)
    scored, entries, vacuum = (
        torch.arange(layout.warmup, steps),
        _entries(cov),
        taps.new_tensor([1, 0, 0]),
    )
    outputs = _matrix(_past(entries - vacuum, scored, steps).flatten(-2) @ kernel)
    background, shift = identity_like(outputs), outputs.new_zeros(2)
    if not layout.is_passive:
        background, shift = _vacuum_outputs(decoder, (scored + 1) * repeats - 1)

    def sent(values: Tensor) -> Tensor:
        return (chosen[..., None, :, None] * _past(values, scored, chosen.shape[-1])).sum(-2)

    if mean is not None:
        gains = response.sum(-1).mT.flatten(-3, -2)
        shift = shift + _past(mean, scored, steps).flatten(-2) @ gains - sent(mean)
    counted = sent(torch.ones(steps, 1, dtype=taps.dtype))
    targets = sent(entries) + (1 - counted) * vacuum
    values = one_mode_fidelity(outputs + background, _matrix(targets), shift)
    return (values * counted[..., 0]).sum(-1) / counted.sum((-2, -1))


def _entries(cov: Tensor) -> Tensor:
    xx, xp, px, pp = cov.flatten(-2).unbind(-1)
    return torch.stack([xx + pp, xx - pp, xp + px], dim=-1) / 2


def _matrix(entries: Tensor) -> Tensor:
    a, u, v = entries.unbind(-1)
    return torch.stack([a + u, v, v, a - u], dim=-1).unflatten(-1, (2, 2))


def _past(values: Tensor, times: Tensor, lags: int) -> Tensor:
    """``values[time - lag]`` on the axes (time, lag), and zeros before the series began."""
    padded = torch.nn.functional.pad(values, (0, 0, 1, 0))
    return padded[..., (times[:, None] - torch.arange(lags) + 1).clamp(min=0), :]


def _vacuum_outputs(system: StateSpace, times: Tensor) -> tuple[Tensor, Tensor]:
    """The first output mode's covariance and mean at ``times``, for vacuum input and memory."""
    A, B, C, D, displacement, noise = system
    io = D.shape[-1]
    first = slice(0, io, io // 2)
    seen, direct = C[..., first, :], D[..., first, :]
    cov = direct @ direct.mT + (0 if noise is None else noise[..., first, first])
    mean = cov.new_zeros(2, 1) if displacement is None else displacement[..., first, :]
    covs, means = [], []
    for _ in range(int(times[-1]) + 1):
        covs.append(cov + seen @ seen.mT)
        means.append(mean.expand(*covs[-1].shape[:-1], 1))
        cov = cov + (entering := seen @ B) @ entering.mT
        if noise is not None:
            cov = cov + seen @ noise[..., io:, io:] @ seen.mT
        if displacement is not None:
            mean = mean + seen @ displacement[..., io:, :]
        seen = seen @ A
    return torch.stack(covs, -3)[..., times, :, :], torch.stack(means, -3)[..., times, :, 0]
