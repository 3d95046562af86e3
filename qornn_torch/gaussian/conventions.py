"""The symplectic form, and conversions from and to other orders, units and complex matrices."""

import math
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from qornn_torch.errors import InputError
from qornn_torch.gaussian.state import GaussianState, StateLike, as_state, like
from qornn_torch.limits import require_number

Order: TypeAlias = Literal["xxpp", "xpxp"]

NEPERS_TO_DB = 20 / math.log(10)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def mirrored(matrix: Tensor) -> Tensor:
    """A symmetric matrix from its upper triangle. Compiled, the lower one is never computed."""
    size = matrix.shape[-1]
    upper = torch.ones(size, size, dtype=torch.bool, device=matrix.device).triu()
    return torch.where(upper, matrix, matrix.mT)


def omega_times(matrix: Tensor) -> Tensor:
    """``Omega @ matrix`` for the symplectic form ``Omega = [[0, 1], [-1, 0]]``."""
    half = matrix.shape[-2] // 2
    x, p = matrix.split([half, half], dim=-2)
    return torch.cat([p, -x], dim=-2)


def blocks(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """The matrix ``[[a, b], [c, d]]``."""
    return torch.cat([torch.cat([a, b], dim=-1), torch.cat([c, d], dim=-1)], dim=-2)


def real_form(real: Tensor, imaginary: Tensor) -> Tensor:
    """What a complex matrix on annihilation operators does to the quadratures."""
    return blocks(real, -imaginary, imaginary, real)


def quadrature_form(matrix: Tensor) -> Tensor:
    """``real_form`` of a matrix that is complex or real."""
    return real_form(matrix.real, matrix.imag if matrix.is_complex() else torch.zeros_like(matrix))


def complex_form(matrix: Tensor) -> Tensor:
    """The inverse of ``real_form``. It drops whatever squeezing ``matrix`` has."""
    m, n = matrix.shape[-2] // 2, matrix.shape[-1] // 2
    real = matrix[..., :m, :n] + matrix[..., m:, n:]
    imaginary = matrix[..., m:, :n] - matrix[..., :m, n:]
    return torch.complex(real, imaginary) / 2


def from_convention(state: StateLike, *, order: Order = "xxpp", hbar: float = 2.0) -> GaussianState:
    """Bring a state that is given in ``order`` and ``hbar`` to xxpp order and hbar = 2.

    ``order`` is ``"xxpp"`` (all x, then all p) or ``"xpxp"`` (mode by mode). The given state's
    vacuum has the variance ``hbar / 2``, so a vacuum of 1/2 is ``hbar=1``.
    """
    return _convert(as_state(state), order, hbar, inward=True)


def to_convention(state: StateLike, *, order: Order = "xxpp", hbar: float = 2.0) -> GaussianState:
    """Write a state in ``order`` and ``hbar``, for another program. Undoes ``from_convention``."""
    return _convert(as_state(state), order, hbar, inward=False)


def _convert(state: GaussianState, order: Order, hbar: float, inward: bool) -> GaussianState:
    if order not in ("xxpp", "xpxp"):
        raise InputError(f"order must be 'xxpp' or 'xpxp', but is {order!r}.")
    hbar = require_number("hbar", hbar, 0, exclusive=True)
    cov, mean = state
    if order == "xpxp":
        layout = (state.modes, 2) if inward else (2, state.modes)
        index = torch.arange(2 * state.modes, device=cov.device).view(layout).T.flatten()
        cov, mean = cov[..., index, :][..., index], mean[..., index]
    scale = 2 / hbar if inward else hbar / 2
    return like(state, cov * scale, mean * math.sqrt(scale))
