"""Photon numbers, entropy and entanglement."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qornn_torch.errors import ShapeError
from qornn_torch.gaussian.conventions import NEPERS_TO_DB, identity_like, omega_times
from qornn_torch.gaussian.spectral import Expansion, cholesky_or_nan, rounding_error, spectral_sum
from qornn_torch.gaussian.state import StateLike, as_state, quadratures_of
from qornn_torch.precision import full_precision

# Below this symplectic eigenvalue a matrix is no rounded state but a mistake, such as a vacuum
# of 1/2. Measures then give NaN: raising would depend on values, which vmap and compile forbid.
CLEARLY_UNPHYSICAL = 0.99


def mean_photons(state: StateLike) -> Tensor:
    """Mean photon number of each mode, shape ``(..., n)``."""
    cov, mean = as_state(state)
    moments = cov.diagonal(dim1=-2, dim2=-1) + mean.square()
    return moments.unflatten(-1, (2, cov.shape[-1] // 2)).sum(-2) / 4 - 0.5


def squeezing_db(matrix: Tensor) -> Tensor:
    """The n squeezers that the circuit ``matrix`` needs, in dB, strongest first."""
    strongest = torch.linalg.svdvals(matrix)[..., : matrix.shape[-1] // 2]
    return NEPERS_TO_DB * strongest.log().clamp(min=0)


def inverse_factor(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def purity_error(cov: Tensor, inverse: Tensor) -> Tensor:
    """How far rounding ``cov`` moves a symplectic eigenvalue near 1; see ``inverse_factor``."""
    return rounding_error((cov.diagonal(dim1=-2, dim2=-1) * inverse.square().sum(-2)).sum(-1))


def _hermitian_form(factor: Tensor) -> Tensor:
    """A matrix whose eigenvalues are plus and minus the symplectic ones of ``factor factor^T``."""
    return 1j * (factor.mT @ omega_times(factor))


def thermal_entropy(photons: Tensor) -> Tensor:
    """The entropy in nats of a thermal state with ``photons`` above 0."""
    return torch.log1p(photons) + photons * torch.log1p(1 / photons)


@full_precision
def entropy(state: StateLike) -> Tensor:
    """Von Neumann entropy in bits, shape ``(...)`` (Holevo and Werner, quant-ph/9912067)."""
    cov = as_state(state).cov
    factor = cholesky_or_nan(cov)
    error = purity_error(cov, inverse_factor(factor.detach())).unsqueeze(-1)

    def of_each_mode(signed: Tensor) -> Expansion:
        nu = signed.abs()
        mixed = nu > 1 + error
        photons = torch.where(mixed, (nu - 1) / 2, 1)
        value = torch.where(nu < CLEARLY_UNPHYSICAL - error, torch.nan, 0 * nu)
        return Expansion(
            value + mixed * thermal_entropy(photons),
            mixed * signed.sign() * torch.log1p(1 / photons) / 2,
            mixed / (-4 * photons * (photons + 1)),
        )

    return spectral_sum(_hermitian_form(factor), of_each_mode) / (2 * math.log(2))


@full_precision
def log_negativity(state: StateLike, modes: Sequence[int] = (0,), *, clip: bool = True) -> Tensor:
    """Logarithmic negativity in nats between ``modes`` and the rest, shape ``(...)``.

    Vidal and Werner, quant-ph/0102117. It is flat at 0 on separable states. With ``clip=False``
    it goes on below 0 there, which gives training a slope to follow.
    """
    cov = as_state(state).cov
    total = cov.shape[-1] // 2
    mirrored = quadratures_of(modes, total)[len(modes) :]
    if not 0 < len(modes) < total:
        raise ShapeError(f"modes is {list(modes)}, which doesn't split {total} modes in two.")
    factor = cholesky_or_nan(cov)
    inverse = inverse_factor(factor.detach())
    error = purity_error(cov, inverse).unsqueeze(-1)
    # A state has cov + i Omega >= 0; here in the frame where cov is the identity.
    slack = (1 / CLEARLY_UNPHYSICAL + error.unsqueeze(-1)) * identity_like(cov)
    unphysical = torch.linalg.cholesky_ex(slack + _hermitian_form(inverse.mT)).info > 0
    position = torch.arange(2 * total, device=cov.device)
    smallest = (position == total - 1) | (position == total)

    def log_below_one(signed: Tensor) -> Expansion:
        counted = (signed.abs() < 1 - error) | (smallest & (not clip))
        signed = torch.where(counted, signed, 1)
        return Expansion(-signed.abs().log(), counted / -signed, counted / signed.square())

    mirror = cov.new_tensor([-1 if index in mirrored else 1 for index in range(2 * total)])
    negativity = spectral_sum(_hermitian_form(mirror.unsqueeze(-1) * factor), log_below_one) / 2
    return torch.where(unphysical, torch.nan, negativity)
