"""Checks on density matrices: is this a state, and does its cutoff hold it?"""

import warnings
from typing import Any, NoReturn

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import (
    InputError,
    LimitError,
    PrecisionWarning,
    ShapeError,
    UnphysicalStateError,
)
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.tensors import TensorLike, as_tensor, following, unexpanded

MOST_LOST = 1e-3
_TOLERANCE = 1e-5  # Loose enough for complex64, and for the output of another program's solver.
_MOST_MENDED = 1024  # Rows. The eigenvectors of more would take up to minutes.


def checked_cutoff(cutoff: int) -> int:
    return limits.require_count("cutoff", cutoff, 1, limits.MAX_CUTOFF)


def trace(rho: Tensor) -> Tensor:
    return rho.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def is_gaussian(state: Any) -> bool:
    """Whether this is a pair ``(cov, mean)``."""
    return isinstance(state, GaussianState) or (
        _is_pair(state) and not as_tensor(state[0]).is_complex()
    )


def _is_pair(given: Any) -> bool:
    """Two rows of a matrix, or two matrices of a stack, have equally many axes."""
    has_two = isinstance(given, tuple | list) and len(given) == 2
    return has_two and as_tensor(given[0]).ndim != as_tensor(given[1]).ndim


def of_modes(rho: Tensor, modes: int) -> Tensor:
    """Mark a matrix with its number of modes, which its shape doesn't tell."""
    rho.fock_modes = modes  # type: ignore[attr-defined]
    return rho


def as_matrix(
    rho: TensorLike, name: str = "rho", *, one_mode: bool = True, like: Tensor | None = None
) -> Tensor:
    """A checked complex tensor. A matrix with a NaN passes, so that it doesn't stop its batch.

    Arrays and lists take the precision and the device of ``like``.
    """
    if is_gaussian(rho):
        raise InputError(f"{name} is a Gaussian state. Convert it with fock.density_matrix.")
    if _is_pair(rho):
        raise InputError(f"{name} is a pair. Of what herald gives, pass only the first.")
    if one_mode and (modes := getattr(rho, "fock_modes", 1)) > 1:
        raise ShapeError(
            f"{name} is a state of {modes} modes, but must be of one. Drop the others from the "
            "Gaussian state with reduced(state, modes) first."
        )
    if hasattr(rho, "full"):
        raise InputError(f"{name} is not an array. For a QuTiP state, pass its .full().")
    if isinstance(rho, list | tuple) and len({as_tensor(each).shape for each in rho}) > 1:
        raise ShapeError(f"The entries of {name} differ in shape. Give all the same cutoff.")
    rho = as_tensor(rho) if like is None else following(rho, like)
    shape = tuple(rho.shape)
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ShapeError(
            f"{name} has shape {shape}, but a density matrix is (..., cutoff, cutoff). "
            "If it is a ket, pass the outer product of the ket and its conjugate."
        )
    most = limits.MAX_CUTOFF if one_mode else limits.MAX_MATRIX_SIDE
    limits.require_count(f"The side of {name}", shape[-1], 1, most)
    rho = rho.to(torch.promote_types(rho.dtype, torch.complex64))
    _require_state(unexpanded(rho.detach(), 2).to(torch.complex128), name, rho.dtype)
    return (rho + rho.mH) / 2


def _require_state(rho: Tensor, name: str, dtype: torch.dtype) -> None:
    def refuse(is_bad: Tensor, cause: str, excess: Tensor) -> NoReturn:
        if dtype == torch.complex64 and excess < 0.01:
            cause += " So slight a fault may be the rounding of complex64: use float64 throughout."
        index = ", ".join(map(str, is_bad.nonzero()[0].tolist()))
        raise UnphysicalStateError(f"{name}{f' at index {index}' * bool(index)} {cause}")

    skews, traces = (rho - rho.mH).abs().amax((-2, -1)), trace(rho)
    if (is_bad := skews > _TOLERANCE).any():
        cause = "is not Hermitian. Was a conjugate left out, or is it a stack of kets?"
        refuse(is_bad, cause, skews[is_bad][0])
    if (is_bad := traces > 1 + _TOLERANCE).any():
        total = traces[is_bad][0]
        refuse(is_bad, f"has a trace of {total:.6g}, above 1. Divide it by its trace.", total - 1)
    if (is_bad := _is_negative(rho, _TOLERANCE)).any():
        least = torch.linalg.eigvalsh(rho[is_bad][0].nan_to_num())[0]
        refuse(is_bad, f"has the negative eigenvalue {least:.3g}, so it is no state.", -least)


def _is_negative(rho: Tensor, tolerance: float) -> Tensor:
    failed = torch.linalg.cholesky_ex(rho + tolerance * identity_like(rho)).info > 0
    return failed & ~rho.isnan().any((-2, -1)) if failed.any() else failed


def mended(rho: Tensor) -> Tensor:
    """The nearest state, for each result in complex128 that rounding has left none.

    Its trace stays, unless that is above 1, and so do its derivatives.
    """
    fixed, tolerance = rho.detach(), _TOLERANCE / 10
    is_bad = _is_negative(fixed, tolerance) | (trace(fixed) > 1 + tolerance)
    if not is_bad.any():
        return rho
    if (side := rho.shape[-1]) > _MOST_MENDED:
        raise LimitError(
            f"Rounding has left this matrix no state, and with more than {_MOST_MENDED:,} rows it "
            "can't be mended. Lower the cutoff, or herald on a likelier result."
        )
    values, basis = torch.linalg.eigh(fixed[is_bad])
    excess = values.flip(-1).cumsum(-1) - values.sum(-1, keepdim=True).clamp(0, 1)
    shift = (excess / torch.arange(1, side + 1, device=rho.device)).amax(-1, keepdim=True)
    nearest = basis * (values - shift).relu()[:, None] @ basis.mH
    return rho + torch.zeros_like(fixed).masked_scatter(
        is_bad[..., None, None], nearest - fixed[is_bad]
    )


def largest_loss(kept: Tensor) -> float:
    """The largest share that is missing from these traces, apart from those that are NaN."""
    return 1 - float(kept.detach().nan_to_num(1.0).min()) if kept.numel() else 0.0


def warn_of_cut(lost: float, cutoff: int, stacklevel: int = 3) -> None:
    if lost > MOST_LOST:
        warnings.warn(
            f"A cutoff of {cutoff} loses {lost:.2g} of this state, which is not normalized again. "
            "Raise the cutoff.",
            PrecisionWarning,
            stacklevel=stacklevel,
        )
