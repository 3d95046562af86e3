"""The exponential of a Hamiltonian matrix."""

import torch
from torch import Tensor

from qornn_torch.gaussian.conventions import identity_like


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
