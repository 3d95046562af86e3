"""The exponential of a Hamiltonian matrix."""

import torch
from torch import Tensor

from qornn_torch.gaussian.conventions import blocks, identity_like, mirrored


def symplectic_exp(generator: Tensor, squarings: int) -> Tensor:
    """``exp(generator)``, exact to rounding for a spectral radius up to ``2^squarings``.

    A diagonal Pade approximant is symplectic at any size of the generator, which the series in
    ``torch.matrix_exp`` is not, and its backward pass needs no exponential of twice the size.
    """
    x = generator / 2**squarings
    x2 = x @ x
    x4 = x2 @ x2
    x6 = x4 @ x2
    one = identity_like(x)
    # No add(alpha=...): Inductor in torch 2.13 drops the alpha when it fuses a product into it.
    odd = x @ (x6 + 1512 * x4 + 277200 * x2 + 8648640 * one)
    even = 56 * x6 + 25200 * x4 + 1995840 * x2 + 17297280 * one
    # Less the identity, which would swamp the digits of a small generator.
    change = torch.linalg.inv_ex(even - odd)[0] @ (2 * odd)
    for _ in range(squarings):
        change = change @ change + 2 * change
    return one + change


def oscillation(stiffness: Tensor, time: Tensor, squarings: int) -> Tensor:
    """``symplectic_exp`` of ``time [[0, 1], [-stiffness, 0]]``, at a tenth of the cost.

    It is ``[[c, s], [-stiffness s, c]]``, where c and s are symmetric and commute.
    """
    step, one = time / 2**squarings, identity_like(stiffness)
    x2 = -stiffness * step.square()
    x4 = _commuting(x2, x2)
    x6 = _commuting(x4, x2)
    odd = x6 + 1512 * x4 + 277200 * x2 + 8648640 * one
    even = 56 * x6 + 25200 * x4 + 1995840 * x2 + 17297280 * one
    square = _commuting(_commuting(odd, odd), x2)
    inverse = 2 * torch.linalg.inv_ex(_commuting(even, even) - square)[0]
    change, s = _commuting(square, inverse), step * _commuting(_commuting(even, odd), inverse)
    for _ in range(squarings):  # The angles double. ``change`` is c less the identity.
        change, s = 2 * _commuting(change, change) + 4 * change, 2 * (s + _commuting(change, s))
    return blocks(one + change, s, -_commuting(stiffness, s), one + change)


def _commuting(a: Tensor, b: Tensor) -> Tensor:
    """The product of two matrices that is known to be symmetric."""
    return mirrored(a @ b)
