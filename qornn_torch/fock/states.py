"""Number states, cats and grid states. Parameters of shape ``(...)`` give that batch shape."""

import math

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.fock import hermite
from qornn_torch.fock.checks import checked_cutoff, largest_loss, of_modes, trace, warn_of_cut
from qornn_torch.gaussian.checks import require_range
from qornn_torch.gaussian.state import joint_batch
from qornn_torch.precision import full_precision
from qornn_torch.tensors import Device, TensorLike, as_tensor, as_tensors

_DELTAS = 0.05, 2.0


def number(
    n: TensorLike, cutoff: int, *, dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """The state of exactly ``n`` photons. ``number([1, 0, 1], 2)`` is a stack of three."""
    cutoff, n = checked_cutoff(cutoff), as_tensor(n, _real(dtype), device)
    is_there = n.unsqueeze(-1) == torch.arange(cutoff, device=n.device)
    if n.is_complex() or not is_there.any(-1).all():
        raise InputError(
            f"With a cutoff of {cutoff}, n must be a whole number from 0 to {cutoff - 1}, "
            f"but is {n.tolist()!r:.60}."
        )
    return _pure(is_there.double(), n)


def cat(
    alpha: TensorLike,
    cutoff: int,
    parity: TensorLike = 1,
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """The cat ``|alpha> + parity |-alpha>``, for a parity of 1 (even) or -1 (odd).

    At ``alpha = 0`` these are their limits, the vacuum and one photon.
    """
    cutoff, given = checked_cutoff(cutoff), as_tensor(alpha, _real(dtype), device)
    signs = as_tensor(parity, torch.float64, given.device).unsqueeze(-1)
    if not ((signs == 1) | (signs == -1)).all():
        raise InputError(f"parity must be 1 (even) or -1 (odd), but is {parity!r:.60}.")
    joint_batch("alpha", given.shape, "parity", signs.shape[:-1])
    if not given.isfinite().all():
        raise InputError("alpha must be finite.")
    alpha, is_odd = given.to(torch.complex128).unsqueeze(-1), signs < 0
    numbers, x = torch.arange(cutoff, device=given.device), (alpha * alpha.conj()).real
    # An odd cat's amplitudes and norm are both divided by alpha, which may be 0.
    is_dim = x < 1e-5
    safe = x.where(~is_dim, 1)
    odd = torch.where(is_dim, 1 - x + 2 / 3 * x**2, -torch.expm1(-2 * safe) / (2 * safe))
    norm = torch.where(is_odd, odd, (1 + torch.exp(-2 * x)) / 2)
    ratios = torch.where(numbers > is_odd, alpha / numbers.double().clamp(min=1).sqrt(), 1)
    first = (torch.exp(-x / 2) / norm.sqrt()).to(alpha.dtype)
    ket = torch.where(numbers == 0, first, ratios).cumprod(-1)
    return _pure(ket * (numbers % 2 == is_odd), given)


@full_precision
def gkp(
    bit: TensorLike,
    delta: TensorLike,
    cutoff: int,
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """The square grid (GKP) state of a ``bit``, 0 or 1, with finite energy.

    It is ``exp(-delta^2 n)`` applied to the ideal comb, whose teeth stand at
    ``x = (2 k + bit) sqrt(2 pi)``. Strawberry Fields' ``epsilon`` is ``delta^2``. A tooth has about
    ``delta^2`` of the vacuum's variance, so 10 dB is a ``delta`` of 0.316.
    """
    cutoff = checked_cutoff(cutoff)
    delta = as_tensor(delta, _real(dtype), device)
    joint_batch("bit", as_tensor(bit).shape, "delta", delta.shape)
    bits, delta = as_tensors(bit, delta, dtype=delta.dtype.to_real(), device=delta.device)
    if not ((bits == 0) | (bits == 1)).all():
        raise InputError(f"bit must be 0 or 1, but is {bit!r:.60}.")
    require_range("delta", delta, *_DELTAS)
    damping = delta.double().square().unsqueeze(-1)
    most = math.ceil(2.6 / math.sqrt(math.tanh(min(damping.flatten().tolist(), default=1)))) + 1
    teeth = 2 * torch.arange(-most, most + 1, device=delta.device) + bits.detach().unsqueeze(-1)
    teeth = teeth.double() * math.sqrt(math.pi)
    comb = hermite.functions(teeth, cutoff).sum(-1).movedim(0, -1)
    # The norm over all photon numbers, by Mehler's formula.
    left, right, slope = teeth.unsqueeze(-1), teeth.unsqueeze(-2), damping.tanh().unsqueeze(-1)
    overlaps = torch.exp(-((left + right) ** 2 * slope + (left - right) ** 2 / slope) / 4)
    norm = overlaps.sum((-2, -1)).unsqueeze(-1) / (-math.pi * torch.expm1(-4 * damping)).sqrt()
    envelope = torch.exp(-damping * torch.arange(cutoff, device=delta.device))
    return _pure(comb * envelope / norm.sqrt(), delta, stacklevel=5)


def _real(dtype: torch.dtype | None) -> torch.dtype | None:
    return dtype and dtype.to_real()


def _pure(ket: Tensor, like: Tensor, stacklevel: int = 4) -> Tensor:
    cutoff = ket.shape[-1]
    limits.require_memory(32 * ket.numel() * cutoff, f"{ket.numel() // cutoff:,} such states")
    rho = ket.unsqueeze(-1) * ket.conj().unsqueeze(-2)
    warn_of_cut(largest_loss(trace(rho)), cutoff, stacklevel)
    return of_modes(rho.to(torch.promote_types(like.dtype, torch.complex64)), 1)
