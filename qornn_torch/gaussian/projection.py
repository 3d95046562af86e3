"""From a rounded matrix, as a paper prints it, to the circuit that was meant."""

import warnings
from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor

from qornn_torch.errors import InputError, InputWarning, NotSymplecticError, ShapeError
from qornn_torch.gaussian.checks import check_symplectic, symplectic_defect
from qornn_torch.gaussian.conventions import (
    complex_form,
    identity_like,
    omega_times,
    quadrature_form,
)

MatrixKind: TypeAlias = Literal["unitary", "symplectic"]

_NEWTON_STEPS = 6  # Each squares the defect.


def as_unitary(matrix: Tensor, name: str = "The matrix", tolerance: float = 0.0) -> Tensor:
    """``matrix``, or the nearest unitary if rounding alone has moved it past ``tolerance``."""
    defect = _unitary_defect(matrix)
    if defect <= max(tolerance, _own_rounding(matrix)):
        return matrix
    nearest = matrix
    for _ in range(_NEWTON_STEPS):
        nearest = nearest @ (3 * identity_like(matrix) - nearest.mH @ nearest) / 2
    if defect > 0.1 or not _accepted(matrix, nearest, name, "unitary"):
        raise NotSymplecticError(
            f"{name} is not unitary, so its circuit is not symplectic: U U* differs from the "
            f"identity by {defect:.2g}. For loss, use attenuate, loop_efficiency or a Loss part."
        )
    return nearest


def as_symplectic(
    matrix: Tensor, name: str = "The matrix", kind: MatrixKind | None = None
) -> Tensor:
    """The symplectic matrix that ``matrix`` stands for: by default a complex one is a unitary."""
    if kind not in (None, *get_args(MatrixKind)):
        raise InputError(f"kind must be unitary or symplectic, not {kind!r}.")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.numel():
        raise ShapeError(f"{name} has shape {tuple(matrix.shape)}, but must be square.")
    if kind == "unitary" or (kind is None and matrix.is_complex()):
        return quadrature_form(as_unitary(matrix, name))
    if not matrix.is_complex() and matrix.shape[-1] % 2 == 0:
        defect = symplectic_defect(matrix)
        if _own_rounding(matrix) < defect < 0.1:
            nearest = _nearest_symplectic(matrix.double(), defect).to(matrix.dtype)
            matrix = nearest if _accepted(matrix, nearest, name, "symplectic matrix") else matrix
    try:
        check_symplectic(matrix, name)
    except InputError as error:
        if _unitary_defect(matrix) < 2e-3:
            raise type(error)(
                f"{error} If it is a unitary, save it as a complex array, or give its kind."
            ) from None
        raise
    return matrix


def has_two_readings(matrix: Tensor) -> bool:
    """Whether a matrix that was taken as symplectic is also a real unitary of twice the modes."""
    return not matrix.is_complex() and _unitary_defect(matrix) < 0.02


def _nearest_symplectic(matrix: Tensor, defect: float) -> Tensor:
    if _unitary_defect(matrix) < 10 * defect:  # Rounding must not pass for squeezing.
        left, _, right = torch.linalg.svd(complex_form(matrix))
        return quadrature_form(left @ right)
    for _ in range(_NEWTON_STEPS):
        matrix = (3 * matrix + matrix @ omega_times(matrix.mT @ omega_times(matrix))) / 2
    return matrix


def _unitary_defect(matrix: Tensor) -> float:
    matrix = matrix.detach()
    return float((matrix @ matrix.mH - identity_like(matrix)).abs().max().nan_to_num(torch.inf))


def _own_rounding(matrix: Tensor) -> float:
    return max(16 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps, 1e-12)


@torch.no_grad()
def _accepted(matrix: Tensor, nearest: Tensor, name: str, kind: str) -> bool:
    """Whether the change is one that printing explains. If so, the user is told of it."""
    change = float((nearest - matrix).abs().max())
    hundredths = 100 * (
        torch.view_as_real(matrix.resolve_conj()) if matrix.is_complex() else matrix
    )
    has_two_decimals = bool(((hundredths - hundredths.round()).abs() < 1e-4).all())
    scale = max(float(matrix.abs().max()), 1) ** 2
    if not change <= (8e-3 if has_two_decimals else 8e-4) * min(scale, 10):
        return False
    warnings.warn(
        f"{name} looks rounded, and was replaced by the nearest {kind}. "
        f"Its entries changed by up to {change:.2g}.",
        InputWarning,
        stacklevel=4,
    )
    return True
