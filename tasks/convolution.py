"""A recall task's fidelities for a series of any length, as a convolution of its inputs.

After a passive, cold channel, an output is the decoder's own for vacuum, plus a sum over the
inputs' excess over the vacuum. Nothing that is compiled here depends on the length.
"""

import math
from typing import Any

import torch
from torch import Tensor

from qornn_torch.compiled.functions import Call, run
from qornn_torch.compiled.scans import scan
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.overlap import one_mode_fidelity
from qornn_torch.gaussian.preparation import vacuum
from qornn_torch.gaussian.state import GaussianState, reduced
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.passivity import is_passive_and_cold
from qornn_torch.tasks.channels import filter_response, is_filter
from qornn_torch.training import restarts

_LONGEST_DIRECT, _LONGEST_AMPLIFYING, _MOST_IN_WINDOWS = 600, 2048, 2**24
_STEPS_AT_ONCE = 8  # In one turn of the machine's loop, which loads the system anew for each.


def obstacle(task: Any, series: GaussianState) -> str | None:
    """Why the outputs are no such convolution."""
    link, decoder = task._modules.get("link"), task.layer
    if series.modes > 1:
        return "the states have more than one mode"
    if decoder.period > 1 or decoder.control_columns:
        return "the circuit has schedules or controls"
    if link is not None and not is_filter(link):
        return "the channel squeezes, heats or changes in time"
    return None


def fidelities(task: Any, series: GaussianState) -> Tensor | None:
    steps, is_passive = series.batch_shape[-1], is_passive_and_cold(task.layer)
    length = steps * task.temporal_copies
    if obstacle(task, series) or (length > _LONGEST_AMPLIFYING and not is_passive):
        return None
    taps = filter_response(task._modules.get("link"), length)
    return restarts.in_parts(
        task, lambda: _fidelities(task, series, taps, is_passive), series.mean.numel()
    )


def _fidelities(task: Any, series: GaussianState, taps: Any, is_passive: bool) -> Tensor:
    decoder, copies, repeats = task.layer, task.spatial_copies, task.temporal_copies
    steps, warmup, delay = series.batch_shape[-1], task.warmup, task.delay
    response, kernel = _responses(decoder, taps.to(series.cov), is_passive)
    response, kernel = (each.unflatten(1, (steps, repeats)).sum(2) for each in (response, kernel))
    given = entries_of(series.cov)
    excess = given - given.new_tensor([1, 0, 0])
    outputs = convolved(excess, kernel, warmup, is_passive)
    background, shift = given.new_tensor([1, 0, 0]), None
    if not is_passive:
        dark = decoder._outputs(
            vacuum(copies, (1, steps * repeats), dtype=given.dtype, device=given.device)
        )
        cov, shift = reduced(dark.at(slice((warmup + 1) * repeats - 1, None, repeats)), [0])
        background = entries_of(cov)
    delay = delay[:1] if (delay == delay[0]).all() else delay
    sent = torch.arange(warmup, steps, device=delay.device) - delay.unsqueeze(-1)

    def targets(values: Tensor) -> Tensor:
        return values[:, sent.clamp(min=0)].transpose(0, 1)

    if series.mean.requires_grad or series.mean.any():
        moved = convolved(series.mean, response, warmup, is_passive)
        shift = moved - targets(series.mean) + (0 if shift is None else shift)
    values = run(Call(_fidelity, (1, 1, 1, 1), (outputs, background, targets(given), shift)))
    is_scored = (sent >= 0).unsqueeze(1)
    return (values * is_scored).sum(-1) / is_scored.sum(-1)


def _responses(decoder: Any, taps: Tensor, is_passive: bool) -> tuple[Tensor, Tensor]:
    """What channel and decoder do to a mean and to the entries of a covariance, at each lag.

    The state enters as every copy, and the first copy's output is scored.
    """
    copies = decoder.io_modes

    def in_torch() -> tuple[Tensor, Tensor]:
        own = decoder.impulse_response(len(taps))[..., ::copies, :].unflatten(-1, (2, copies))
        own = own.reshape(-1, *own.shape[-4:]).permute(0, 2, 4, 1, 3)
        gains = convolved(own.flatten(0, 2), taps[None].mT, 0, is_passive)[0].view(own.shape)
        return _of_copies(gains.permute(0, 3, 2, 1, 4))

    found = None
    if decoder.is_plain and decoder.ensemble:
        start = taps.new_zeros(2 * decoder.memory_modes, 2 * copies)
        padded = torch.nn.functional.pad(taps, (0, 0, 0, 0, 0, -len(taps) % _STEPS_AT_ONCE))
        given = (
            _steps,
            _steps,
            _all_steps,
            [(start, 2)],
            [(padded.unflatten(0, (-1, _STEPS_AT_ONCE)), 3)],
        )
        found = scan(*given, decoder.system_call()) or scan(*given, Recurrent.system_call(decoder))
    if found is None:
        return in_torch()
    return found[1].flatten(1, 2)[:, : len(taps)], found[2].flatten(1, 2)[:, : len(taps)]


def _step(memory: Tensor, tap: Tensor, system: StateSpace) -> tuple[Tensor, ...]:
    copies = system.D.shape[-1] // 2
    one = torch.eye(copies, dtype=tap.dtype)
    entering = (tap[:, None, :, None] * one[:, None]).flatten(0, 1).flatten(-2)
    output = system.D[..., ::copies, :] @ entering + system.C[..., ::copies, :] @ memory
    gains = output.unflatten(-1, (2, copies)).movedim(-1, -3)
    return system.B @ entering + system.A @ memory, *_of_copies(gains)


def _steps(memory: Tensor, taps: Tensor, system: StateSpace) -> tuple[Tensor, ...]:
    found = []
    for tap in taps.unbind(0):
        memory, *outputs = _step(memory, tap, system)
        found.append(outputs)
    return memory, *(torch.stack(each, -3) for each in zip(*found, strict=True))


def _all_steps(memory: Tensor, taps: Tensor, system: StateSpace) -> tuple[Tensor, ...]:
    memory, *outputs = _steps(memory, taps.flatten(0, 1), system)
    return memory, *(each.unflatten(-3, taps.shape[:2]) for each in outputs)


def _of_copies(gains: Tensor) -> tuple[Tensor, Tensor]:
    return gains.sum(-3), _kernel(gains).sum(-3)


def convolved(signals: Tensor, kernels: Tensor, first: int, is_bounded: bool) -> Tensor:
    """``(signals, steps, in)`` through ``(kernels, lags, out, in)``, from the step ``first`` on.

    The result is ``(kernels, signals, steps, out)``. An FFT would drown the early steps of a
    response that grows, so it is for one that ``is_bounded``.
    """
    steps = signals.shape[1]
    windows = steps**2 * min(signals[:, 0].numel(), kernels[:, 0].numel())
    if is_bounded and (steps > _LONGEST_DIRECT or windows > _MOST_IN_WINDOWS):
        size = 2 ** math.ceil(math.log2(steps / 3)) * 3
        size = 2 * min(size, 2 ** math.ceil(math.log2(steps)))
        left, right = (torch.fft.rfft(each.movedim(1, -1), size) for each in (signals, kernels))
        product = sum(left[None, :, None, i] * right[:, None, :, i] for i in range(left.shape[1]))
        return torch.fft.irfft(product, size)[..., first:steps].mT
    if len(signals) > len(kernels) * kernels.shape[2]:  # The smaller side is cut into windows.
        return torch.einsum("ktuoi,sui->ksto", _windows(kernels, first), signals)
    return torch.einsum("stui,kuoi->ksto", _windows(signals, first), kernels)


def _windows(series: Tensor, first: int) -> Tensor:
    """``series[:, t - u]`` on the axes t and u, and zeros before it began."""
    steps = torch.arange(series.shape[1], device=series.device)
    padded = torch.cat([torch.zeros_like(series[:, :1]), series], 1)
    index = (steps[first:, None] - steps + 1).clamp(min=0)
    return padded.index_select(1, index.flatten()).unflatten(1, index.shape)


def entries_of(cov: Tensor) -> Tensor:
    """``(a, u, v)`` of ``[[a + u, v], [v, a - u]]``. A passive filter then has zeros to skip."""
    xx, xp, px, pp = cov.flatten(-2).unbind(-1)
    return torch.stack([xx + pp, xx - pp, xp + px], dim=-1) / 2


def matrix_of(entries: Tensor) -> Tensor:
    a, u, v = entries.unbind(-1)
    return torch.stack([a + u, v, v, a - u], dim=-1).unflatten(-1, (2, 2))


def _kernel(gain: Tensor) -> Tensor:
    """What a 2 by 2 matrix does to the entries of a covariance."""
    a, b, c, d = gain.flatten(-2).unbind(-1)
    xx, pp = (
        torch.stack([x * x + p * p, x * x - p * p, 2 * x * p], -1) for x, p in ((a, b), (c, d))
    )
    xp = torch.stack([a * c + b * d, a * c - b * d, a * d + b * c], -1)
    return torch.stack([(xx + pp) / 2, (xx - pp) / 2, xp], -2)


def _fidelity(outputs: Tensor, background: Tensor, targets: Tensor, shift: Tensor | None) -> Tensor:
    shift = outputs.new_zeros(2) if shift is None else shift
    return one_mode_fidelity(matrix_of(outputs + background), matrix_of(targets), shift)
