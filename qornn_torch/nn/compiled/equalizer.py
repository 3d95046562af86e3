"""The compiled stages, run over a whole ensemble and joined to autograd."""

from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qornn_torch.gaussian.rounding import rounding_error
from qornn_torch.nn.compiled import stages
from qornn_torch.nn.compiled.lanes import LANES, OPTIONS, Array, kernel
from qornn_torch.nn.orthogonal import Orthogonal

_PURITY_MARGIN = float(rounding_error(torch.tensor(2.0, dtype=torch.float64, device="cpu")))


def equalized_fidelity(
    decoder: Orthogonal, efficiency: float, drive: Tensor, cov: Tensor, delay: Tensor, warmup: int
) -> Tensor:
    """Each member's mean fidelity with the input ``delay`` steps earlier, after ``warmup`` steps.

    The decoder has one I/O mode and follows a passive channel whose complex impulse response is
    ``drive``, shape ``(members, steps, 2)``. ``cov`` is ``(series, steps, 2, 2)``, undisplaced.
    All is float64 on the CPU, and only the decoder's first derivative is given.
    """
    differentiate = torch.is_grad_enabled() and decoder.weight.requires_grad
    arrays = (tensor.contiguous().numpy() for tensor in (decoder.base, drive, cov, delay))
    return _Fused.apply(decoder.weight, (*arrays, efficiency**0.5, warmup, differentiate))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, arguments: tuple[Any, ...]) -> Tensor:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        if torch.get_num_threads() != threads:  # Starting numba's pool resets a shared OpenMP.
            torch.set_num_threads(threads)
        # Made here: numba turns a Ctrl-C into a SystemError if it has to return new arrays.
        value, slope = np.empty(len(weight)), np.empty(weight.shape)
        _all_members(weight.detach().contiguous().numpy(), *arguments, value, slope)
        ctx.slope = torch.from_numpy(slope)
        return torch.from_numpy(value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad[:, None, None] * ctx.slope, None


@numba.njit(parallel=True, **OPTIONS)
def _all_members(
    weight: Array,
    base: Array,
    drive: Array,
    cov: Array,
    delay: NDArray[np.int64],
    amplitude: float,
    warmup: int,
    differentiate: bool,
    value: Array,
    slope: Array,
) -> None:
    series = _as_triples(cov)
    for block in numba.prange((len(weight) + LANES - 1) // LANES):
        _one_block(
            block * LANES, weight, base, drive, series, delay, amplitude, warmup, differentiate,
            value, slope,
        )  # fmt: skip


@kernel
def _as_triples(cov: Array) -> Array:
    series = np.empty((cov.shape[0], cov.shape[1], 3))
    for n in range(cov.shape[0]):
        for t in range(cov.shape[1]):
            series[n, t, 0] = (cov[n, t, 0, 0] + cov[n, t, 1, 1]) / 2
            series[n, t, 1] = (cov[n, t, 0, 0] - cov[n, t, 1, 1]) / 2
            series[n, t, 2] = (cov[n, t, 0, 1] + cov[n, t, 1, 0]) / 2
    return series


@kernel
def _one_block(
    first: int,
    weight: Array,
    base: Array,
    drive: Array,
    series: Array,
    delay: NDArray[np.int64],
    amplitude: float,
    warmup: int,
    differentiate: bool,
    value: Array,
    slope: Array,
) -> None:
    size, steps, used = weight.shape[1], series.shape[1], min(LANES, len(weight) - first)
    weights, bases = np.empty((size, size, LANES)), np.empty((size, size, 2, LANES))
    drives, delays = np.empty((steps, 2, LANES)), np.empty(LANES, np.int64)
    for lane in range(LANES):
        member = first + min(lane, used - 1)  # Spare lanes repeat the last member.
        delays[lane] = delay[member]
        for t in range(steps):
            drives[t, 0, lane], drives[t, 1, lane] = drive[member, t, 0], drive[member, t, 1]
        for i in range(size):
            for j in range(size):
                weights[i, j, lane] = weight[member, i, j]
                bases[i, j, 0, lane] = base[member, 0, i, j]
                bases[i, j, 1, lane] = base[member, 1, i, j]

    unitary, half, inverse = stages.cayley(weights, bases)
    entering, leaving = stages.respond(unitary, drives, amplitude)
    by_taps = np.zeros((steps if differentiate else 0, 3, LANES))
    filters = stages.taps(leaving)
    total = stages.mean_fidelity(filters, series, delays, warmup, _PURITY_MARGIN, by_taps)
    for lane in range(used):
        value[first + lane] = total[lane]
    if differentiate:
        by_unitary = stages.respond_backward(by_taps, unitary, entering, leaving, amplitude)
        by_weight = stages.cayley_backward(by_unitary, half, inverse)
        for lane in range(used):
            for i in range(size):
                for j in range(size):
                    slope[first + lane, i, j] = by_weight[i, j, lane]
