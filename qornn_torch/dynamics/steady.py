"""The memory after the transient, for vacuum input."""

from typing import Any

import torch
from torch import Tensor

from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import identity_like, mirrored
from qornn_torch.gaussian.state import GaussianState

# The memory must fade within 2^32 steps: a spectral radius below about 1 - 1e-8. Closer to 1,
# rounding decides whether it fades at all.
_DOUBLINGS = {torch.float64: 32, torch.float32: 18}


def largest_modulus(A: Tensor) -> Tensor:
    """Among the eigenvalues. Above 1 a loop amplifies without end."""
    if A.shape[-1] == 0:
        return A.new_zeros(A.shape[:-2])
    finite = A.isfinite().all(-1).all(-1)  # LAPACK may crash on anything else.
    radius = torch.linalg.eigvals(torch.where(finite[..., None, None], A, 0)).abs().amax(-1)
    return torch.where(finite, radius, torch.nan)


def steady_memory(system: StateSpace) -> tuple[GaussianState, Tensor]:
    """The stationary memory, and for which systems there is one.

    The others get zeros, so that they spread no NaN through a backward pass.
    """
    io = system.D.shape[-2]
    added = system.B @ system.B.mT
    if system.noise is not None:
        added = added + system.noise[..., io:, io:]
    powers, settles = _fading_powers(system.A.detach())
    A, added = (torch.where(settles[..., None, None], part, 0) for part in (system.A, added))
    cov = _Lyapunov.apply(A, added, *powers)
    if system.displacement is None:
        return GaussianState(cov, cov.new_zeros(cov.shape[:-1])), settles
    shift = system.displacement[..., io:, :].expand(*A.shape[:-1], 1)
    return GaussianState(cov, torch.linalg.solve(identity_like(A) - A, shift).squeeze(-1)), settles


def _fading_powers(A: Tensor) -> tuple[list[Tensor], Tensor]:
    """A, A^2, A^4, ... until they vanish or explode, and for which matrices they vanish."""
    eps = torch.finfo(A.dtype).eps
    powers, bounded = [], A.new_ones(A.shape[:-2], dtype=torch.bool)
    for _ in range(_DOUBLINGS[A.dtype]):
        size = torch.linalg.vector_norm(A.flatten(-2), dim=-1)
        bounded = bounded & (size < 1 / eps)
        undecided = bounded & (size > eps**0.5 / 10)
        if not undecided.any():
            break
        if not undecided.all():  # A member's result must not depend on the rest of its batch.
            A = torch.where(undecided[..., None, None], A, 0)
        powers.append(A)
        A = A @ A
    return powers, bounded & ~undecided


def steady_covariance(A: Tensor, added: Tensor) -> tuple[Tensor, Tensor]:
    """``steady_memory``'s covariance, and where it exists, in a form that compiles."""
    eps, doublings = torch.finfo(A.dtype).eps, _DOUBLINGS[A.dtype] - 1
    for doubling in range(doublings + 1):
        norm = A.detach().square().sum((-2, -1))[..., None, None]
        faded = norm < eps / 100
        if doubling < doublings:
            # A power that explodes is held, and one that has faded is dropped.
            moving = torch.where(~faded & (norm < eps**-2), A, 0)
            added = mirrored(added + moving @ added @ moving.mT)
            A = torch.where(norm < eps**-2, moving @ moving, A.detach())
    return added, faded[..., 0, 0]


class _Lyapunov(torch.autograd.Function):
    """Solves ``X = A X A^T + Q`` by doubling. Both of its derivatives solve the same equation."""

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, Q: Tensor, *powers: Tensor) -> Tensor:
        X = Q.clone()
        for power in powers:
            X = X + power @ X @ power.mT
        return X

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        A, _, *powers = inputs
        ctx.save_for_backward(A, output, *powers)
        ctx.save_for_forward(A, output, *powers)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        A, X, *powers = ctx.saved_tensors
        Y = _Lyapunov.apply(A.mT, grad, *(power.mT for power in powers))
        return Y @ A @ X.mT + Y.mT @ A @ X, Y, *[None] * len(powers)

    @staticmethod
    def jvp(ctx: Any, dA: Tensor, dQ: Tensor, *_: Any) -> Tensor:
        A, X, *powers = ctx.saved_tensors
        return _Lyapunov.apply(A, dQ + dA @ X @ A.mT + A @ X @ dA.mT, *powers)
