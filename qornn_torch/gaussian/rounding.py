"""How many digits a covariance holds, and saying so when they are too few for a measure."""

import warnings

import torch
from torch import Tensor

from qornn_torch.errors import PrecisionWarning
from qornn_torch.tensors import is_readable

_MARGIN = 16
# In terms of ``purity_error``, which is generous by the margin.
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


def purity_error(cov: Tensor, inverse: Tensor) -> Tensor:
    """The relative error of a symplectic eigenvalue. ``inverse`` is of cov's Cholesky factor."""
    variances = cov.diagonal(dim1=-2, dim2=-1)
    return (variance_error(variances) * inverse.detach().square().sum(-2)).sum(-1)


def trusted(value: Tensor, error: Tensor, measure: str) -> Tensor:
    """``value``, with a warning where ``error`` is large, and NaN where it leaves nothing."""
    if is_readable(error) and (error > _DOUBTFUL).any():
        remedy = "less squeezing" if value.dtype == torch.float64 else "float64"
        warnings.warn(
            f"{measure}: rounding leaves about three correct digits or fewer at this much "
            f"squeezing, and the result is NaN where it leaves none. Use {remedy}, and convert "
            "no state from float32.",
            PrecisionWarning,
            stacklevel=4,
        )
    return torch.where(error > _HOPELESS, torch.nan, value)


def singular_error(cov: Tensor, error: Tensor) -> Tensor:
    """``error``, also where rounding has taken a state's Cholesky factor away."""
    if not is_readable(error) or not error.isnan().any():
        return error
    lifted = cov.detach() + torch.diag_embed(variance_error(cov.diagonal(dim1=-2, dim2=-1)))
    is_rounding = error.isnan() & (torch.linalg.cholesky_ex(lifted).info == 0)
    return torch.where(is_rounding, torch.inf, error)
