"""The product of many pulses' characteristic functions, each behind its tap, on a grid."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from qornn_torch.fock import hermite

_AT_ONCE = 2**18  # Numbers in a piece of the work, so that it stays in the processor's cache.
_MOST_KEPT = 2**24  # With more in all, the backward pass computes each piece again.


def product(taps: Tensor, pulses: Tensor, x: Tensor, p: Tensor) -> Tensor:
    """``prod_k chi_k(G_k^T u)``, shape ``(batch, len(x), len(p))``.

    ``taps`` is ``(batch, pulses, 2, 2)`` and ``pulses`` is ``(batch, pulses, c, c)``.
    """
    skew = _turned_back(taps.detach())[0][..., [0, 1], [1, 0]].abs()
    is_skewed = (skew > max(4 * torch.finfo(pulses.dtype).eps, hermite.NEGLIGIBLE)).any()
    if is_skewed or forward_ad._current_level >= 0:
        return _in_pieces(taps, pulses, x, p, is_separable=False)
    if torch.is_grad_enabled() and taps.requires_grad:
        return _Separable.apply(taps, pulses, x, p)
    return _in_pieces(taps, pulses, x, p, is_separable=True)


def powers_of_i(size: int, device: torch.device) -> Tensor:
    """``i^(m + n)``, which takes a series of Hermite functions to its Fourier transform."""
    orders = np.add.outer(np.arange(size), np.arange(size))
    return torch.from_numpy(np.array([1, 1j, -1, -1j])[orders % 4]).to(device)


def _in_pieces(taps: Tensor, pulses: Tensor, x: Tensor, p: Tensor, is_separable: bool) -> Tensor:
    batch, count, cutoff, _ = pulses.shape
    each = len(x) * len(p) * (3 if is_separable else 2 * cutoff)
    together, factors = max(_AT_ONCE // each, 1), _separable if is_separable else _anywhere

    def multiplied(taps: Tensor, pulses: Tensor) -> Tensor:
        values = factors(taps.flatten(0, 1), pulses.flatten(0, 1), x, p)
        return functools.reduce(torch.mul, values.unflatten(0, taps.shape[:2]).unbind(1))

    piece: Any = multiplied
    if torch.is_grad_enabled() and batch * count * each > _MOST_KEPT:
        piece = functools.partial(checkpoint, multiplied, use_reentrant=False)
    rows = max(together // count, 1)
    parts = zip(taps.split(rows), pulses.split(rows), strict=True)
    return torch.cat(
        [
            functools.reduce(torch.mul, map(piece, g.split(together, 1), rho.split(together, 1)))
            for g, rho in parts
        ]
    )


def _series(pulses: Tensor) -> Tensor:
    """The coefficients of the real and of the imaginary part, ``(pulses, 2, size, size)``."""
    series = hermite.coefficients(pulses).unsqueeze(1) * math.sqrt(math.pi)
    return series * torch.view_as_real(powers_of_i(series.shape[-1], series.device)).movedim(-1, 0)


def _anywhere(taps: Tensor, pulses: Tensor, x: Tensor, p: Tensor) -> Tensor:
    series, parts = _series(pulses).flatten(1, 2), []
    size = series.shape[-1]
    for rows in x.split(max(4 * _AT_ONCE // (size * len(p)), 1)):
        points = taps.mT @ torch.cartesian_prod(rows, p).T
        first, second = (hermite.functions(at, size).transpose(0, 1) for at in points.unbind(1))
        parts.append(((series @ second).unflatten(1, (2, size)) * first.unsqueeze(1)).sum(2))
    return torch.complex(*torch.cat(parts, -1).unbind(1)).unflatten(1, (len(x), len(p)))


def _turned_back(taps: Tensor) -> tuple[Tensor, Tensor]:
    """The taps without their phase, and that phase, which counts as a constant."""
    (a, b), (c, d) = (row.unbind(-1) for row in taps.detach().unbind(-2))
    phase = torch.atan2(c - b, a + d)
    cos, sin = phase.cos(), phase.sin()
    return taps @ torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2)), phase


def _separable(taps: Tensor, pulses: Tensor, x: Tensor, p: Tensor) -> Tensor:
    """For taps that only turn and then scale each axis, as a passive circuit's do.

    The pulse takes the turn, and the grid stays a grid. What would skew it is 0, and enters to
    first order for the sake of its gradient.
    """
    taps, phase = _turned_back(taps)
    turn = torch.exp(1j * phase[:, None] * torch.arange(pulses.shape[-1], device=x.device))
    series = _series(turn[:, :, None] * pulses * turn[:, None].conj())
    size, at = series.shape[-1], torch.cat([taps[:, 0, :1] * x, taps[:, 1, 1:] * p], 1)
    values = hermite.functions(at, size).transpose(0, 1)
    first, second = values.split([len(x), len(p)], -1)
    left, right = first.mT.unsqueeze(1) @ series, second
    if taps.requires_grad:
        slopes = hermite.slopes(at.detach(), values.detach().transpose(0, 1)).transpose(0, 1)
        of_first, of_second = slopes.split([len(x), len(p)], -1)
        left = torch.cat(
            [left, of_first.mT.unsqueeze(1) @ series.detach(), left.detach() * x[:, None]], -1
        )
        by_p, by_x = taps[:, 1:, :1] * p * second.detach(), taps[:, :1, 1:] * of_second
        right = torch.cat([right, by_p, by_x], 1)
    return torch.complex(*(left.flatten(1, 2) @ right).chunk(2, 1))


class _Separable(torch.autograd.Function):
    """That form has only first derivatives by the taps. Higher ones take the general form."""

    @staticmethod
    def forward(ctx: Any, taps: Tensor, pulses: Tensor, x: Tensor, p: Tensor) -> Tensor:
        leaves = [part.detach().requires_grad_(part.requires_grad) for part in (taps, pulses)]
        with torch.enable_grad():
            values = _in_pieces(leaves[0], leaves[1], x, p, is_separable=True)
        ctx.save_for_backward(taps, pulses, x, p, values, *leaves)
        return values.detach()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        taps, pulses, x, p, values, *leaves = ctx.saved_tensors
        if torch.is_grad_enabled():
            leaves = [part.view_as(part) for part in (taps, pulses)]  # One may follow the other.
            values = _in_pieces(leaves[0], leaves[1], x, p, is_separable=False)
        wanted = leaves[: 1 + pulses.requires_grad]
        found = torch.autograd.grad(values, wanted, weight, True, torch.is_grad_enabled())
        return *found, *[None] * (4 - len(found))
