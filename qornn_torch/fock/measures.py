"""Measures of density matrices. None of them normalizes a matrix that a cutoff has cut."""

import math
import warnings

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, PrecisionWarning, ShapeError
from qornn_torch.fock import hermite
from qornn_torch.fock.checks import as_matrix, largest_loss, trace
from qornn_torch.gaussian.conventions import quadrature_form
from qornn_torch.gaussian.rounding import rounding_error
from qornn_torch.gaussian.spectral import positive_root
from qornn_torch.gaussian.state import joint_batch
from qornn_torch.precision import full_precision
from qornn_torch.tensors import TensorLike, as_tensor

_POINTS_PER_FRINGE, _FEWEST_POINTS = 12, 150
_MOST_LOST = 2e-6  # Its root is the size of the ripples that a cut leaves.


@full_precision
def fidelity(a: TensorLike, b: TensorLike) -> Tensor:
    """Uhlmann's fidelity of two density matrices: for pure states, the squared overlap.

    Both have the same cutoff and any number of modes.
    """
    modes = [getattr(rho, "fock_modes", None) for rho in (a, b)]
    if None not in modes and modes[0] != modes[1]:
        raise ShapeError(
            f"a is a state of {modes[0]} and b of {modes[1]} modes, but both must have the same. "
            "Join states of one mode with torch.kron."
        )
    a, b = as_matrix(a, "a", one_mode=False), as_matrix(b, "b", one_mode=False)
    if a.shape[-1] != b.shape[-1]:
        raise ShapeError(
            f"a has shape {tuple(a.shape)} and b has {tuple(b.shape)}, but both must have the "
            "same cutoff and the same modes."
        )
    batch, side = joint_batch("a", a.shape[:-2], "b", b.shape[:-2]), a.shape[-1]
    dtype = torch.promote_types(a.dtype, b.dtype).to_real()
    floors = [rounding_error(trace(rho)).double().expand(batch) for rho in (a, b)]
    given, a, b = (a, b), a.to(torch.complex128), b.to(torch.complex128)
    is_mixed = (_impurity(a) > 2 * floors[0]) & (_impurity(b) > 2 * floors[1])
    # Beside a pure state it is linear in the other, and has exact derivatives of any order.
    values = (a * b.conj()).real.sum((-2, -1))
    if is_mixed.any():
        limits.require_memory(1000 * int(is_mixed.sum()) * side**2, "This fidelity")
        pair = (_in_double(rho.expand(*batch, side, side)[is_mixed]) for rho in given)
        values = values.masked_scatter(is_mixed, _of_mixed(*pair))
    return values.to(dtype)


def _impurity(rho: Tensor) -> Tensor:
    """Where it is small, twice the sum of all eigenvalues but the largest."""
    rho = rho.detach()
    return trace(rho) - (rho * rho.conj()).real.sum((-2, -1)) / trace(rho)


def _in_double(rho: Tensor) -> Tensor:
    """In complex128, less the eigenvalues that are within the rounding of complex64.

    That is relative to each element, so the faint tail of a state keeps its digits.
    """
    if rho.dtype == torch.complex128:
        return rho
    rho = rho.to(torch.complex128)
    values, basis = torch.linalg.eigh(rho.detach())
    sizes = (basis.abs() * (rho.detach().abs() @ basis.abs())).sum(-2)
    noise = values * (values < 2 * torch.finfo(torch.float32).eps * sizes)
    return rho - basis * noise[:, None] @ basis.mH


def _of_mixed(a: Tensor, b: Tensor) -> Tensor:
    """In real form, where each eigenvalue comes twice. Those below a floor are rounding."""
    floor_a, floor_b = (rounding_error(trace(rho)) / 8 for rho in (a, b))
    a, b = quadrature_form(a), quadrature_form(b)
    (root_a, of_a), (root_b, of_b) = positive_root(a, floor_a), positive_root(b, floor_b)
    total = torch.linalg.svdvals((root_a @ root_b).detach()).sum(-1)
    if hermite.is_watched(a) or hermite.is_watched(b):
        # This form has only half the digits, but its derivatives survive equal eigenvalues.
        # The state of higher rank enters it linearly, and so may change its rank.
        is_lower = (of_a > floor_a[:, None]).sum(-1) <= (of_b > floor_b[:, None]).sum(-1)
        inner = torch.where(is_lower[:, None, None], root_a @ b @ root_a, root_b @ a @ root_b)
        rough = trace(positive_root(inner, rounding_error(trace(inner)))[0])
        total = total + (rough - rough.detach())
    return (total / 2) ** 2


def parity(rho: TensorLike) -> Tensor:
    """The mean of ``(-1)^n`` for one mode, which is ``2 pi`` times its Wigner function at 0."""
    shares = as_matrix(rho).diagonal(dim1=-2, dim2=-1).real
    return shares[..., ::2].sum(-1) - shares[..., 1::2].sum(-1)


@full_precision
def wigner(rho: TensorLike, x: TensorLike, p: TensorLike) -> Tensor:
    """The Wigner function of one mode on a grid, shape ``(..., len(p), len(x))``.

    A single number for ``x`` or ``p`` has no axis. With hbar = 2, the vacuum's is
    ``exp(-(x^2 + p^2) / 2) / (2 pi)``. QuTiP's ``wigner`` gives the same with ``g=1``.
    """
    rho = as_matrix(rho)
    x, p = (as_tensor(axis, torch.float64, rho.device) for axis in (x, p))
    if x.is_complex() or p.is_complex():
        raise InputError("x and p must be real: they are twice the two parts of alpha.")
    if x.ndim > 1 or p.ndim > 1:
        raise ShapeError(
            f"x has shape {tuple(x.shape)} and p has {tuple(p.shape)}, but each is one axis of "
            "the grid, and not a meshgrid."
        )
    values = _on_grid(rho, x.reshape(-1), p.reshape(-1), 16)
    return values.reshape((*rho.shape[:-2], *p.shape, *x.shape)).to(rho.dtype.to_real())


def _on_grid(rho: Tensor, x: Tensor, p: Tensor, bytes_a_point: int) -> Tensor:
    count, size = rho.shape[:-2].numel(), 2 * rho.shape[-1] - 1
    needed = bytes_a_point * count * (len(x) + size) * (len(p) + size)
    limits.require_memory(needed, f"The Wigner function of {count:,} states")
    along_x, along_p = hermite.functions(x, size), hermite.functions(p, size)
    return along_p.T @ (hermite.coefficients(rho).mT / (2 * math.sqrt(math.pi))) @ along_x


@full_precision
def negative_volume(rho: TensorLike) -> Tensor:
    """The volume of the part of one mode's Wigner function that is below 0.

    One photon has 0.2131; some authors report twice this. It is a sum on a grid, and good to about
    1e-4. A cut adds ripples of about the root of the share that it loses, so this warns far
    sooner of a low cutoff than other functions do.
    """
    rho = as_matrix(rho)
    if (lost := largest_loss(trace(rho))) > _MOST_LOST:
        warnings.warn(
            f"The trace of rho is short of 1 by {lost:.0e}. If a cutoff took that, its ripples "
            f"may add about {lost**0.5:.0e} to the negative volume. Raise the cutoff.",
            PrecisionWarning,
            stacklevel=3,
        )
    # Both the reach of the functions and their highest wavenumber.
    turning = math.sqrt(4 * rho.shape[-1] - 3)
    reach = turning + 3.5
    half = max(math.ceil(reach * turning * _POINTS_PER_FRINGE / math.tau), _FEWEST_POINTS)
    axis = torch.arange(-half, half + 1, dtype=torch.float64, device=rho.device) * (reach / half)
    values = _on_grid(rho, axis, axis, 64).reshape(-1, len(axis), len(axis))
    total = (-values).relu().sum((1, 2)) + _at_edges(values) + _at_edges(values.mT)
    return (total * (reach / half) ** 2).reshape(rho.shape[:-2]).to(rho.dtype.to_real())


def _at_edges(values: Tensor) -> Tensor:
    """What a sum over the rows misses where they cross 0, by the formula of Euler and Maclaurin.

    Rows and columns share each edge, by the direction of its normal.
    """
    is_negative = values[:, 1:-1] < 0
    state, row, column = (is_negative[..., 1:] != is_negative[..., :-1]).nonzero().T
    near = torch.arange(3, device=values.device)
    patch = values[state, row + near[:, None, None], column + near[:2, None]]
    is_clear = (patch[1, 0] - patch[1, 1]).abs() > hermite.NEGLIGIBLE
    below, (before, after), above = patch[..., is_clear]
    along, across = before - after, (above - below).sum(0) / 4
    place, share = before / along, along**2 / (along**2 + across**2)
    missed = share * along.abs() * (place**2 - place + 1 / 6) / 2
    return values.new_zeros(len(values)).index_add(0, state[is_clear], missed)
