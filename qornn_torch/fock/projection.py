"""A Gaussian state with some modes projected on photon numbers, and how many digits that has.

With ``K = (V - 1) / (V + 1)`` and ``g = 2 mean / (V + 1)``, the matrix elements are the Taylor
coefficients of ``P(0) exp(r^T K r / 4 + g^T r / 2)``, for ``r = (z + w, i (z - w))`` with a
variable z for each mode of the ket and w for each mode of the bra.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch.detectors.stability import NUDGE
from qornn_torch.fock.lattice import Exponent, elements, raised
from qornn_torch.gaussian.conventions import identity_like


class Pattern(NamedTuple):
    """The first modes hold ``counts``, the next ``kept`` ones stay, and all others are dark."""

    counts: tuple[int, ...]
    kept: int = 0
    cutoff: int = 1

    @property
    def side(self) -> int:
        return self.cutoff**self.kept

    @property
    def box(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.counts)

    def work(self, modes: int) -> int:
        """A measure of the time and the memory that one state of that many modes takes."""
        count = math.prod(self.box)
        own = count**2 * (1 + len(self.counts) // 3)
        passes = self.kept if self.counts else 1 + self.kept // self.cutoff
        return own + count * self.side**2 * passes + 4 * modes**2


def projected(excess: Tensor, mean: Tensor, pattern: Pattern) -> tuple[Tensor, Tensor]:
    """The kept modes' matrix, ``(batch, side, side)``, and the Frobenius norm of its errors.

    ``excess`` is the covariance less the vacuum's. With many photons the errors can outgrow the
    values. As for the detectors, a second run that rounds differently measures them.
    """
    exponent, batch = _exponent(excess, mean, len(pattern.counts), pattern.kept), len(excess)
    if not pattern.counts and not pattern.kept:
        return exponent.c.exp().view(-1, 1, 1), excess.new_zeros(batch)
    if exponent.c.requires_grad:
        values = _joined(exponent, pattern)
        again = _joined(Exponent(*(NUDGE * part.detach() for part in exponent)), pattern)
    else:
        both = Exponent(*(torch.cat([part, NUDGE * part]) for part in exponent))
        values, again = _joined(both, pattern).split([batch, batch])
    return values, torch.linalg.matrix_norm(values.detach() - again.detach())


def _exponent(excess: Tensor, mean: Tensor, counted: int, kept: int) -> Exponent:
    """Its variables are the counted modes' z, their w, the kept modes' z, and their w."""
    factor = torch.linalg.cholesky_ex(identity_like(excess) + excess / 2).L
    both = torch.cholesky_solve(torch.cat([excess / 2, mean.unsqueeze(-1)], -1), factor)
    log_vacuum = -factor.diagonal(dim1=1, dim2=2).log().sum(-1) - (mean * both[..., -1]).sum(-1) / 4
    basis = torch.from_numpy(_basis(mean.shape[-1] // 2, counted, kept)).to(mean.device)
    both = basis.T @ both.to(basis.dtype) / 2
    A = both[..., :-1] @ basis
    return Exponent((A + A.mT) / 2, both[..., -1], log_vacuum.to(basis.dtype))


@functools.lru_cache(maxsize=64)
def _basis(modes: int, counted: int, kept: int) -> np.ndarray:
    groups = np.split(np.eye(modes, counted + kept), [counted], axis=1)
    return np.hstack([np.vstack([part, turn * part]) for part in groups for turn in (1j, -1j)])


def _joined(exponent: Exponent, pattern: Pattern) -> Tensor:
    """The element for the counts, without the lattice of all variables together.

    The kept variables y shift b of the counted ones by ``l = A y``. By Taylor's formula the element
    is ``sum_k sqrt(C(n, k) / k!) H_(n - k) l^k`` times the state that no counts would leave, where
    H are the elements for y = 0. The powers for the kets and those for the bras are taken apart.
    """
    (A, b, c), (counts, kept, cutoff), batch = exponent, pattern, len(exponent.c)
    inner, side, count = 2 * len(counts), pattern.side, math.prod(pattern.box)
    if not (counts and kept):
        whole = elements(exponent, 2 * pattern.box + 2 * kept * (cutoff,))
        return whole.reshape(batch, count**2, side, side)[:, -1]
    own = elements(Exponent(A[:, :inner, :inner], b[:, :inner], c / 2), 2 * pattern.box)
    state = elements(Exponent(A[:, inner:, inner:], b[:, inner:], c / 2), 2 * kept * (cutoff,))

    def times(values: Tensor, variable: int, k: int) -> Tensor:
        """By ``l / sqrt(k)``, so that each power is divided by ``sqrt(k!)`` as it is taken."""
        slopes = A[:, variable, inner:].T.reshape(2 * kept, batch, *[1] * (values.ndim - 1))
        terms = (raised(values, i, s) for i, s in enumerate(slopes / math.sqrt(k), -2 * kept))
        return functools.reduce(Tensor.add_, terms)

    for mode in reversed(range(len(counts))):
        powers = [state]
        for k in range(1, counts[mode] + 1):
            powers.append(times(powers[-1], mode, k))
        state = torch.stack(powers, 1)
    binomials = [np.sqrt([float(math.comb(n, k)) for k in range(n + 1)]) for n in counts]
    weights = torch.from_numpy(functools.reduce(np.kron, binomials)).to(A.device)
    mixing = own.reshape(batch, count, count).flip(1, 2) * weights * weights[:, None]
    state = (mixing.mT @ state.reshape(batch, count, side**2)).view(state.shape)
    for mode in range(len(counts)):
        *lower, state = state.unbind(1)
        for k in range(counts[mode], 0, -1):
            state = lower[k - 1] + times(state, len(counts) + mode, k)
    return state.reshape(batch, side, side)
