"""The linear model of a homodyne record, with phase jitter and dark noise."""

import torch
from torch import Tensor

from qornn_torch.dynamics.likelihood import Measured
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import blocks, identity_like, quadrature_form
from qornn_torch.gaussian.state import GaussianState


def with_jitter(measured: Measured, share: Tensor) -> Measured:
    """Slow jitter has the moments of a second device, a quarter turn on, mixed in by ``share``."""
    system, memory = measured.system, measured.memory
    (A, B, C, D, _, noise), io = system, system.D.shape[-1]
    own, mixed = ((1 - share).sqrt(), share.sqrt())
    own, mixed = own[:, None, None, None, None], mixed[:, None, None, None, None]
    one, held = identity_like(D), identity_like(A)
    turn = mixed * quadrature_form(1j * torch.eye(io // 2, dtype=D.dtype))
    # Where each device's output and memory go, among the output and both memories.
    places = torch.eye(io + 2 * len(held), dtype=D.dtype).split([io, len(held), len(held)], 1)
    first, second = (
        torch.cat([places[0] @ out, place.expand(*out.shape[:-2], -1, -1)], -1)
        for out, place in ((own * one, places[1]), (turn, places[2]))
    )
    added = second @ system.added_by_vacuum() @ second.mT
    added = added if noise is None else added + first @ noise @ first.mT
    both = StateSpace(
        blocks(A, 0 * A, 0 * A, A),
        torch.cat([B, 0 * B], -2),
        torch.cat([own * C, turn @ C], -1),
        own * D,
        None,
        added,
    )
    cov = blocks(memory.cov, 0 * memory.cov, 0 * memory.cov, memory.cov)
    return measured._replace(system=both, memory=GaussianState(cov, cov.new_zeros(cov.shape[:-1])))


def with_dark_noise(measured: Measured, share: Tensor) -> Measured:
    """White noise that is ``share``, ``(members, io)``, of the vacuum's variance is a loss."""
    A, B, C, D, displacement, noise = measured.system
    lost = torch.nn.functional.pad(share.repeat(1, 2), (0, A.shape[-1]))[:, None, None]
    kept = (1 - lost).sqrt()[..., None]
    seen = kept[..., : D.shape[-1], :]
    noise = torch.diag_embed(lost) + (0 if noise is None else kept * noise * kept.mT)
    displacement = None if displacement is None else kept * displacement
    return measured._replace(system=StateSpace(A, B, seen * C, seen * D, displacement, noise))
