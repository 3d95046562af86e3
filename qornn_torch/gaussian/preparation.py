"""The usual states. Parameters of shape ``(...)`` give one-mode states with that batch shape."""

from collections.abc import Sequence
from numbers import Number

import torch
from torch import Tensor

from qornn_torch.gaussian.conventions import Device, Real, as_tensors
from qornn_torch.gaussian.gates import squeezer
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.limits import require_count, require_number


def vacuum(
    modes: int = 1,
    batch_shape: Sequence[int] = (),
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> GaussianState:
    """The vacuum of ``modes`` modes. ``vacuum(1, (30,))`` is a series of 30 steps."""
    require_count("modes", modes, 0)
    cov = torch.eye(2 * modes, dtype=dtype, device=device).repeat(*batch_shape, 1, 1)
    return GaussianState(cov, cov.new_zeros(cov.shape[:-1]))


def coherent(
    alpha: Tensor | complex, *, dtype: torch.dtype | None = None, device: Device = None
) -> GaussianState:
    """The coherent state of amplitude ``alpha``: its mean is ``2 (Re alpha, Im alpha)``."""
    is_real = isinstance(alpha, Tensor) and not alpha.is_complex()
    parts = (alpha, 0.0) if is_real else (alpha.real, alpha.imag)
    mean = 2 * torch.stack(as_tensors(*parts, dtype=dtype, device=device), dim=-1)
    return GaussianState(torch.diag_embed(torch.ones_like(mean)), mean)


def squeezed_thermal(
    photons: Real,
    r: Real,
    phi: Real = 0.0,
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> GaussianState:
    """A thermal state with mean photon number ``photons``, sent through ``squeezer(r, phi)``."""
    if isinstance(photons, Number):
        require_number("photons", photons, 0)
    photons, r, phi = as_tensors(photons, r, phi, dtype=dtype, device=device)
    cov = (2 * photons + 1)[..., None, None] * squeezer(2 * r, phi)
    return GaussianState(cov, cov.new_zeros(cov.shape[:-1]))


def thermal(
    photons: Real, *, dtype: torch.dtype | None = None, device: Device = None
) -> GaussianState:
    """The thermal state with mean photon number ``photons``."""
    return squeezed_thermal(photons, 0.0, dtype=dtype, device=device)


def squeezed(
    r: Real, phi: Real = 0.0, *, dtype: torch.dtype | None = None, device: Device = None
) -> GaussianState:
    """The vacuum after ``squeezer(r, phi)``."""
    return squeezed_thermal(0.0, r, phi, dtype=dtype, device=device)
