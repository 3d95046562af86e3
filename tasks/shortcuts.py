"""The tasks' definitions in forms that compile, from the weights to the cost and back.

Each public function gives the call that stands in for one method, or None where it doesn't apply.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qornn_torch.compiled.functions import THOROUGH, Call
from qornn_torch.dynamics.joint import steady_pair, vacuum_covariance
from qornn_torch.dynamics.response import photon_shares, response_to
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import identity_like, real_form
from qornn_torch.gaussian.measures import pair_negativity
from qornn_torch.gaussian.overlap import one_mode_fidelity
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.optics.passivity import is_passive_and_cold
from qornn_torch.tasks.channels import filter_response

_BASIS = [[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]]
_DELAYS_AT_ONCE, _SPACINGS_AT_ONCE = 8, 6  # Tasks that differ little then share a program.
_MOST_MODES, _MOST_SPACING, _MOST_CARRIER_WORK = 6, 100, 200


def distances(task: Any, batch: Any) -> Call | None:
    if not task.layer.is_plain:
        return None
    return Call(
        _distances, (0, 1), (task.layer.system_call(), task.wanted_response(), task.distance)
    )


def _distances(system: StateSpace, wanted: Tensor, distance: Any) -> Tensor:
    one = identity_like(system.D)
    impulse = torch.cat([one[None], one.new_zeros(wanted.shape[-1] - 1, *one.shape)])
    return distance(response_to(system, impulse), wanted)


def negativities(task: Any) -> Call | None:
    layer, spacing = task.layer, int(task.spacing[0])
    is_small = layer.memory_modes <= _MOST_MODES and spacing <= _MOST_SPACING
    if task.transient is not None or not (layer.is_plain and is_small):
        return None
    choices = torch.arange(-(-spacing // _SPACINGS_AT_ONCE) * _SPACINGS_AT_ONCE)
    return Call(_negativity, (0, 1), (layer.system_call(), (choices == spacing - 1).double()))


def _negativity(system: StateSpace, spacing: Tensor) -> tuple[Tensor, Tensor]:
    cov, faded = steady_pair(system, spacing)
    cov = torch.where(faded[..., None, None], cov, identity_like(cov))
    return pair_negativity(cov), torch.where(faded, cov.new_ones(()), 0)


def carrier(task: Any) -> Call | None:
    layer, uses = task.layer, task.channel_uses
    applies = isinstance(layer, LoopedCircuit) and layer.displacement is None
    if not applies or uses * (1 + layer.memory_modes) > _MOST_CARRIER_WORK:
        return None
    return Call(_carrier, (0,), (layer.system_call(), uses))


def _carrier(system: StateSpace, uses: int) -> GaussianState:
    return GaussianState(vacuum_covariance(system, uses), system.A.new_zeros(2 * uses))


def transmissivity(task: Any) -> Call | None:
    wanted = task.arrival_steps()
    response = filter_response(task.link, wanted.shape[-1])
    if response is None or not task.layer.is_plain or task.layer.io_modes > 1:
        return None
    return Call(_delivered, (0, 2, 1), (task.layer.system_call(), response[..., 0], wanted))


def _delivered(decoder: StateSpace, taps: Tensor, wanted: Tensor) -> Tensor:
    drive = real_form(taps[:, :1, None], taps[:, 1:, None])
    return (photon_shares(response_to(decoder, drive)) * wanted).sum(-1)


class _Layout(NamedTuple):
    warmup: int
    repeats: int
    is_passive: bool


def fidelities(task: Any, series: GaussianState) -> Call | None:
    """After a passive, cold channel, each output is a convolution of the inputs' excess."""
    decoder, repeats, steps = task.layer, task.temporal_copies, series.batch_shape[-1]
    size = 2 * (decoder.io_modes + decoder.memory_modes)
    operations = 7 * steps**2 + steps * repeats * size**2 * (decoder.io_modes + 1) + 12 * size**3
    if series.modes > 1 or decoder.period > 1 or decoder.control_columns or operations >= THOROUGH:
        return None
    if (response := filter_response(task._modules.get("link"), steps * repeats)) is None:
        return None
    choices = -(-(int(task.delay.max()) + 1) // _DELAYS_AT_ONCE) * _DELAYS_AT_ONCE
    arguments = (
        decoder.system_call()._replace(spread=1),
        response[..., 0],
        (task.delay[:, None, None] == torch.arange(choices)).double(),
        series.cov,
        series.mean if series.mean.requires_grad or series.mean.any() else None,
        _Layout(task.warmup, repeats, is_passive_and_cold(decoder)),
    )
    return Call(_fidelities, (0, 2, 1, 3, 2), arguments)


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
