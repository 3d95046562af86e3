"""The fidelity between Gaussian states (Banchi, Braunstein and Pirandola, arXiv:1507.01941).

It has a square root of each mode's impurity, which turns a rounding error of 1e-16 into 1e-8.
So a mode that is pure to within rounding is taken as exactly pure.
"""

import torch
from torch import Tensor

from qornn_torch.errors import ShapeError
from qornn_torch.gaussian.conventions import blocks, identity_like, omega_times
from qornn_torch.gaussian.measures import CLEARLY_UNPHYSICAL
from qornn_torch.gaussian.rounding import (
    factorized,
    inverse_factor,
    rounding_error,
    trusted,
    variance_error,
)
from qornn_torch.gaussian.spectral import (
    Expansion,
    cholesky_or_nan,
    positive_root,
    spectral_sum,
)
from qornn_torch.gaussian.state import StateLike, as_state, joint_batch
from qornn_torch.precision import full_precision


@full_precision
def fidelity(a: StateLike, b: StateLike) -> Tensor:
    """Uhlmann fidelity, shape ``(...)``: for pure states, the squared overlap."""
    a, b = as_state(a), as_state(b)
    if a.modes != b.modes:
        raise ShapeError(f"fidelity needs equal sizes, but got {a.modes} and {b.modes} modes.")
    joint_batch("the first state", a.batch_shape, "the second", b.batch_shape)
    shift = a.mean - b.mean
    formula = _one_mode if a.modes == 1 else _many_modes
    value = trusted(*formula(a.cov.to(shift.dtype), b.cov.to(shift.dtype), shift), "fidelity")
    return _at_most_one(value)


def one_mode_fidelity(cov_a: Tensor, cov_b: Tensor, shift: Tensor) -> Tensor:
    """``fidelity`` without its checks, for compiling. ``shift`` is the means' difference."""
    return _at_most_one(trusted(*_one_mode(cov_a, cov_b, shift), "fidelity"))


def _at_most_one(value: Tensor) -> Tensor:
    """Rounding may pass 1. A clamp would cut the derivatives there as well."""
    return value - torch.where(value > 1, value - 1, 0).detach()


def _entries(cov: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """``xx``, ``xp``, ``pp`` and ``det - 1`` of one mode, and the relative error of ``det``."""
    xx, xp, px, pp = cov.flatten(-2).unbind(-1)
    xp = (xp + px) / 2
    impurity = xx * pp - xp.square() - 1
    error = (variance_error(xx) * pp + variance_error(pp) * xx).detach()
    is_state = (impurity > CLEARLY_UNPHYSICAL**2 - 1 - error) & (xx > 0)
    impurity = torch.where(impurity > error, impurity, 0)
    error = torch.where(is_state, error / (1 + impurity.detach()), torch.nan)
    usable = error < 1  # Elsewhere the vacuum stands in, so that no NaN enters a backward pass.
    xx, xp, pp = torch.where(usable, xx, 1), torch.where(usable, xp, 0), torch.where(usable, pp, 1)
    return xx, xp, pp, impurity, error


def _one_mode(cov_a: Tensor, cov_b: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    xx_a, xp_a, pp_a, impurity_a, error_a = _entries(cov_a)
    xx_b, xp_b, pp_b, impurity_b, error_b = _entries(cov_b)
    xx, xp, pp = xx_a + xx_b, xp_a + xp_b, pp_a + pp_b
    determinant = xx * pp - xp.square()
    mixedness = impurity_a / determinant * impurity_b
    mixed = mixedness > 0
    root = mixed * torch.where(mixed, mixedness, 1).sqrt()
    x, p = shift.unbind(-1)
    distance = (pp * x.square() - 2 * xp * x * p + xx * p.square()) / determinant
    value = 2 * ((1 + mixedness).sqrt() + root) * determinant.rsqrt() * torch.exp(-distance / 2)
    return value, torch.maximum(error_a, error_b)


def _purification(cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The covariance of ``cov``'s modes with unit-variance ancillas that make the whole pure.

    Also gives the Cholesky factor of ``cov`` and its error, as ``factorized`` does.
    """
    factor, inverse, error = factorized(cov)
    form = inverse @ omega_times(inverse.mT)  # Its singular values are 1 / nu.
    root, impurity = positive_root(identity_like(cov) + form @ form, error)
    unphysical = impurity[..., 0] < 1 - CLEARLY_UNPHYSICAL**-2 - error
    error = torch.where(unphysical, torch.nan, error)
    usable = (error < 1)[..., None, None]
    return (
        torch.where(usable, factor @ root, 0),
        torch.where(usable, factor, identity_like(cov)),
        error,
    )


def _log_one_plus_size(signed: Tensor) -> Expansion:
    sign = signed.sign() * (signed.abs() > rounding_error(torch.ones_like(signed)))
    size = sign * signed
    return Expansion(torch.log1p(size), sign / (1 + size), -sign.abs() / (1 + size).square())


def _log_root_determinant(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _many_modes(cov_a: Tensor, cov_b: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """``F = prod(w + sqrt(w^2 - 1)) / sqrt(det((cov_a + cov_b) / 2))`` at zero shift.

    The w are usually taken from a matrix that is not symmetric, and lose half their digits near
    1. But purify both states and project the originals onto an EPR state: the w are then the
    symplectic eigenvalues of either ancilla, and ``sqrt(w^2 - 1) / w`` are the canonical
    correlations between the two ancillas. Both come from symmetric matrices.
    """
    link_a, factor_a, error_a = _purification(cov_a)
    link_b, factor_b, error_b = _purification(cov_b)
    total = cholesky_or_nan(factor_a @ factor_a.mT + factor_b @ factor_b.mT)
    whiten = inverse_factor(total)
    link_a, link_b = whiten @ link_a, whiten @ link_b
    ancilla_a = cholesky_or_nan(identity_like(total) - link_a.mT @ link_a)
    ancilla_b = cholesky_or_nan(identity_like(total) - link_b.mT @ link_b)
    correlation = inverse_factor(ancilla_a) @ link_a.mT @ link_b @ inverse_factor(ancilla_b).mT
    zero = torch.zeros_like(correlation)
    # This has every canonical correlation four times, up to sign.
    fourfold = blocks(zero, correlation, correlation.mT, zero)
    distance = (whiten @ shift.unsqueeze(-1)).square().sum((-2, -1))
    value = torch.exp(
        _log_root_determinant(factor_a)
        + _log_root_determinant(ancilla_a)
        + spectral_sum(fourfold, _log_one_plus_size) / 4
        - _log_root_determinant(total * 0.5**0.5)
        - distance / 2
    )
    return value, torch.maximum(error_a, error_b)
