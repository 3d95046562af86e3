"""How many digits a covariance holds, and saying so when they are too few for a measure."""

import warnings

import torch
from torch import Tensor

from qornn_torch.errors import PrecisionWarning
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.tensors import is_readable

_MARGIN = 16
# Relative errors, which are generous by the margin.
_DOUBTFUL, _HOPELESS = 0.01, 0.25


def rounding_error(scale: Tensor) -> Tensor:
    """How far rounding may have moved a result that was computed from numbers of size ``scale``."""
    return _MARGIN * torch.finfo(scale.dtype).eps * scale.detach()


def variance_error(variances: Tensor) -> Tensor:
    """The ``rounding_error`` of each variance, also if it was converted from float32.

    Such a number ends after 24 bits, and is not a round one such as 2.5, which ends after 8.
    """
    error, variances = rounding_error(variances), variances.detach()
    if variances.dtype != torch.float64:
        return error
    was_single = (variances.float() == variances) & (variances.bfloat16() != variances)
    return torch.where(was_single, 2.0**29 * error, error)


def factorized(cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Cholesky factor, its inverse, and the relative error of a symplectic eigenvalue.

    Where there is no factor, that of the vacuum stands in, so that no NaN enters a backward pass.
    The error is then infinite if rounding is to blame, and otherwise NaN.
    """
    cov, one = (cov + cov.mT) / 2, identity_like(cov)
    errors = variance_error(cov.diagonal(dim1=-2, dim2=-1))
    failed = torch.linalg.cholesky_ex(cov.detach()).info > 0
    factor = torch.linalg.cholesky_ex(torch.where(failed[..., None, None], one, cov)).L
    inverse = inverse_factor(factor)
    error = torch.where(failed, torch.nan, (errors * inverse.detach().square().sum(-2)).sum(-1))
    if is_readable(failed) and failed.any():
        is_close = torch.linalg.cholesky_ex(cov.detach() + torch.diag_embed(errors)).info == 0
        error = torch.where(failed & is_close, torch.inf, error)
    return factor, inverse, error


def inverse_factor(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def holds_anywhere(condition: Tensor) -> bool:
    """For a warning. Compiled code can't give one, so it gives way to torch where this holds."""
    if hasattr(condition, "doubt"):
        condition.doubt()
    return is_readable(condition) and bool(condition.any())


def is_too_strong(gain: Tensor) -> bool:
    """Whether rounding blurs the vacuum's variance beside that of any of these amplitude gains."""
    return holds_anywhere(rounding_error(gain.detach().square()) > _DOUBTFUL)


def warn_of_gain(gain: Tensor) -> None:
    if is_too_strong(gain):
        cure = "Use float64." if gain.dtype != torch.float64 else "Squeeze less."
        warnings.warn(
            f"This circuit squeezes too strongly for {gain.dtype}: rounding may move any of its "
            f"results by more than 1%, its spectral radius included. {cure}",
            PrecisionWarning,
            stacklevel=2,
        )


def off_zero(efficiency: Tensor) -> Tensor:
    """An efficiency whose root has a finite slope, where it may be differentiated.

    At 0 the chain rule through the root is 0 times infinity, though a variance has a finite slope.
    Less than this would amplify rounding errors, and more would show in the amplitude.
    """
    is_forward = torch.autograd.forward_ad._current_level >= 0
    if is_readable(efficiency) and not (efficiency.requires_grad or is_forward):
        return efficiency
    least = torch.finfo(efficiency.dtype).eps ** (4 / 3)
    return efficiency + (least - efficiency.detach()).clamp(min=0)


def trusted(value: Tensor, error: Tensor, measure: str) -> Tensor:
    """``value``, with a warning where ``error`` is large, and NaN where it leaves nothing."""
    if holds_anywhere(error > _DOUBTFUL):
        warnings.warn(
            f"{measure}: at this much squeezing, rounding leaves about three correct digits or "
            "fewer, and the result is NaN where it leaves none. float32 reaches to about 20 dB, "
            "also when converted, and float64 to about 60 dB.",
            PrecisionWarning,
            stacklevel=4,
        )
    return torch.where(error < _HOPELESS, value, torch.nan)
