"""A density matrix of one mode as a finite series of Hermite functions in phase space.

With real coefficients ``w`` and ``h_0(x) ~ exp(-x^2 / 2)``,

    W(x, p) = sum_ij w_ij h_i(x) h_j(p) / (2 sqrt(pi))
    <exp(i u x + i v p)> = sqrt(pi) sum_ij i^(i + j) w_ij h_i(u) h_j(v)

The map from the matrix to ``w`` is that of a balanced beam splitter between ket and bra. It is
orthogonal and the functions are bounded, so nothing here cancels, at any number of photons.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

NEGLIGIBLE = 1e-14


def functions(x: Tensor, count: int) -> Tensor:
    """The first ``count`` Hermite functions at ``x``, along a new first axis."""
    return _Functions.apply(x, count) if is_watched(x) else _upward(x, count)


def is_watched(x: Tensor) -> bool:
    return x.requires_grad or torch.autograd.forward_ad._current_level >= 0


def _upward(x: Tensor, count: int) -> Tensor:
    values = x.new_empty(count, *x.shape)
    rows = values.unbind()
    torch.mul((x * x).mul_(-0.5).exp_(), math.pi**-0.25, out=rows[0])
    for n in range(1, count):
        torch.mul(rows[max(n - 2, 0)], -math.sqrt(1 - 1 / n), out=rows[n])
        rows[n].addcmul_(x, rows[n - 1], value=math.sqrt(2 / n))
    return values


class _Functions(torch.autograd.Function):
    """Their slopes follow from their values, so no step of the recurrence is kept."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, count: int) -> Tensor:
        values = _upward(x, count)
        ctx.save_for_backward(x, values)
        ctx.save_for_forward(x, values)
        return values

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None]:
        return (weight * slopes(*ctx.saved_tensors)).sum(0), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return slopes(*ctx.saved_tensors) * tangent


def slopes(x: Tensor, values: Tensor) -> Tensor:
    """Of the ``functions`` at ``x``, which have these values: ``sqrt(2 n) h_(n-1) - x h_n``."""
    roots = torch.arange(2, 2 * len(values), 2, dtype=x.dtype, device=x.device).sqrt()
    found = -x * values
    found[1:].addcmul_(roots.view(-1, *[1] * x.ndim), values[:-1])
    return found


@functools.cache
def extent(cutoff: int) -> float:
    """The radius past which the series of any matrix with this cutoff is negligible."""
    x = torch.arange(0, 40, 0.05, dtype=torch.float64, device="cpu")
    return float(x[_upward(x, 2 * cutoff - 1)[-1].abs() > NEGLIGIBLE].max())


@functools.lru_cache(maxsize=4)
def _splitter(cutoff: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``table[N, j, m]`` takes ``rho[m, N - m]`` to ``w[N - j, j]``; also their flat places."""
    size = 2 * cutoff - 1
    table, roots = np.zeros((size, size, cutoff)), np.sqrt(np.arange(size))
    shell = np.ones((1, 1))
    table[0, 0, 0] = 1
    for total in range(1, size):
        # A photon more in the ket or in the bra: each alone is unstable, but their mean is not.
        up, down = roots[: total + 1], roots[total::-1]
        first = down[:, None] * np.pad(shell, ((0, 1), (1, 1)))
        second = up[:, None] * np.pad(shell, ((1, 0), (1, 1)))
        shell = (up * (first + second)[:, :-1] + down * (first - second)[:, 1:]) / total / 2**0.5
        held = slice(max(total + 1 - cutoff, 0), min(total + 1, cutoff))
        table[total, : total + 1, held] = shell[:, held]
    totals, index = np.arange(size)[:, None], np.arange(size)
    table *= (-1.0) ** (index // 2)[:, None]
    in_rho = index[:cutoff] * cutoff + (totals - index[:cutoff]).clip(0, cutoff - 1)
    return table, in_rho, (totals - index) % size * size + index


def coefficients(rho: Tensor) -> Tensor:
    """``w`` in float64, ``(..., 2 cutoff - 1, 2 cutoff - 1)``."""
    cutoff = rho.shape[-1]
    table, in_rho, _ = (torch.from_numpy(t).to(rho.device) for t in _splitter(cutoff))
    size = len(table)
    # The real part is symmetric and the imaginary part is not, so their sum holds both.
    flat = (rho.real.double() + rho.imag.double()).flatten(-2)
    shells = torch.einsum("njm,...nm->...nj", table, flat[..., in_rho]).flatten(-2)
    index = torch.arange(size, device=rho.device)
    return shells[..., (index[:, None] + index) % size * size + index]


def matrix(series: Tensor) -> Tensor:
    """The inverse of ``coefficients``. Whatever lies past the cutoff is left out."""
    cutoff = (series.shape[-1] + 1) // 2
    table, _, in_series = (torch.from_numpy(t).to(series.device) for t in _splitter(cutoff))
    shells = torch.einsum("njm,...nj->...nm", table, series.flatten(-2)[..., in_series])
    numbers = torch.arange(cutoff, device=series.device)
    both = shells[..., numbers[:, None] + numbers, numbers[:, None]]
    return torch.complex(both + both.mT, both - both.mT) / 2
