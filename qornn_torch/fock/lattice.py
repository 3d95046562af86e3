"""The Taylor coefficients of a Gaussian, which are the matrix elements of a Gaussian state.

    exp(v^T A v / 2 + b^T v + c) = sum_k G_k v^k / sqrt(k!)
    sqrt(k_i + 1) G_(k + e_i) = b_i G_k + sum_j A_ij sqrt(k_j) G_(k - e_j)

The detectors' recurrence gives only the diagonal, where kets and bras have equal numbers.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Exponent(NamedTuple):
    """Of one flat batch: ``A`` is symmetric, and all three are complex."""

    A: Tensor
    b: Tensor
    c: Tensor


def elements(exponent: Exponent, shape: tuple[int, ...]) -> Tensor:
    """All G_k with k below ``shape``, after the batch's axis."""
    return _Elements.apply(*exponent, shape)


def raised(values: Tensor, axis: int, factor: Tensor | None = None) -> Tensor:
    """The coefficients after a product with the variable of ``axis``, and with a ``factor``."""
    size, later = values.shape[axis], values.ndim - 1 - axis % values.ndim
    roots = torch.arange(size, dtype=torch.float64, device=values.device).sqrt()
    roots = roots.view(-1, *[1] * later)
    return values.roll(1, axis) * (roots if factor is None else roots * factor)


@np.errstate(all="ignore")
def _walk(A: np.ndarray, b: np.ndarray, c: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One axis after another from the last. The steps are many and small, which suits NumPy."""
    batch, known, roots = len(c), np.exp(c), np.sqrt(np.arange(max(shape)))
    for i in reversed(range(len(shape))):
        size, terms = math.prod(shape[i + 1 :]), []
        for j in range(i + 1, len(shape)):
            # All is flat. Where a shift would cross an edge, its weight is 0.
            stride = math.prod(shape[j + 1 :])
            weights = A[:, i, j, None] * roots[np.arange(size) // stride % shape[j]]
            terms.append((stride, weights.ravel()[stride:]))
        drive, own = b[:, i].repeat(size), A[:, i, i].repeat(size)
        rows = [np.zeros_like(known), known]
        for before, root in itertools.pairwise(roots[: shape[i]].tolist()):
            row = drive * rows[-1] + own * (before * rows[-2])
            for stride, weights in terms:
                row[stride:] += weights * rows[-1][:-stride]
            rows.append(row * (1 / root))
        known = np.array(rows[1:]).reshape(shape[i], batch, size).swapaxes(0, 1).ravel()
    return known.reshape(batch, *shape)


class _Elements(torch.autograd.Function):
    """A derivative by A or b multiplies by variables, so it needs only the coefficients."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, b: Tensor, c: Tensor, shape: tuple[int, ...]) -> Tensor:
        found = _walk(A.numpy(force=True), b.numpy(force=True), c.numpy(force=True), shape)
        values = torch.from_numpy(found).to(A.device)
        ctx.save_for_backward(values)
        ctx.save_for_forward(values)
        return values

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        values = ctx.saved_tensors[0].conj()
        batch, axes = len(values), range(1, values.ndim)

        def total(terms: Tensor) -> Tensor:
            return (weight * terms).reshape(batch, math.prod(values.shape[1:])).sum(-1)

        by_A, by_b = (values.new_zeros(batch, *[len(axes)] * rank) for rank in (2, 1))
        for i in axes:
            once = raised(values, i)
            by_b[:, i - 1] = total(once)
            for j in range(1, i + 1):
                by_A[:, i - 1, j - 1] = by_A[:, j - 1, i - 1] = total(raised(once, j)) / 2
        return by_A, by_b, total(values), None

    @staticmethod
    def jvp(ctx: Any, A: Tensor, b: Tensor, c: Tensor, _: None) -> Tensor:
        (values,) = ctx.saved_tensors
        front, axes = (len(values), *[1] * (values.ndim - 1)), range(values.ndim - 1)
        once, total = [raised(values, i + 1) for i in axes], c.view(front) * values
        for i in axes:
            inner = sum((A[:, i, j].view(front) / 2 * once[j] for j in axes), torch.zeros(()))
            total = total + raised(b[:, i].view(front) * values + inner, i + 1)
        return total
