"""One detector on many modes: the recurrence of ``lattice`` in the eigenbasis of its kernel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qornn_torch.compiled import traces
from qornn_torch.detectors.lattice import Generator, shells, walk


def total_distribution(generator: Generator, cutoff: int) -> Tensor:
    kernel, drive, log_vacuum, _ = generator
    drive = kernel.new_zeros(kernel.shape[:-1]) if drive is None else drive
    return _Total.apply(kernel, drive, log_vacuum, cutoff)


def _by_lattice(kernel: Tensor, drive: Tensor, log_vacuum: Tensor, cutoff: int) -> Tensor:
    generator = Generator(kernel, drive, log_vacuum, (0,) * kernel.shape[-1])
    steps = ([shell.rows] for shell in shells(generator.owners, cutoff, cutoff - 1))
    return torch.stack([values[:, 0] for values in walk(generator, steps)], dim=-1)


class _Total(torch.autograd.Function):
    """Its gradient is a closed form, which divides by no gap between eigenvalues."""

    @staticmethod
    def forward(ctx: Any, kernel: Tensor, drive: Tensor, log_vacuum: Tensor, cutoff: int) -> Tensor:
        values, basis = torch.linalg.eigh(kernel)
        k, g = values.numpy(), (drive.unsqueeze(-2) @ basis).squeeze(-2).numpy()
        # The series of G, of G / (1 - z k), and of the diagonal of X.
        found, once = np.empty((len(k), cutoff)), np.empty((len(k), cutoff, k.shape[-1]))
        p, a, x = log_vacuum.exp().numpy(), 0 * k, 0 * k
        for n in range(cutoff):
            found[:, n] = p
            once[:, n] = a = p[:, None] + k * a
            x = k * (x + p[:, None] / 2) + g * g * a / 4
            p = x.sum(-1) / (n + 1)
        ctx.cutoff, ctx.series = cutoff, (k, g, once, found)
        ctx.save_for_backward(kernel, drive, log_vacuum, basis)
        return torch.from_numpy(found.copy())

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, basis = ctx.saved_tensors
        if traces.needs_plain_backward([weight]):
            slopes = traces.plain_gradients(
                lambda *given: [_by_lattice(*given, ctx.cutoff)],  # type: ignore[call-arg]
                inputs,
                ctx.needs_input_grad[:3],
                [weight],
            )
            return *slopes, None
        k, g, once, found = map(torch.from_numpy, ctx.series)
        one_later = (weight[:, 1:, None] * once[:, :-1]).sum(1)
        # The weights, sent back through the second factor of 1 / (1 - z k).
        back, carried = torch.zeros_like(once), torch.zeros_like(k)
        for n in reversed(range(ctx.cutoff - 2)):
            back[:, n] = carried = weight[:, n + 2, None] + k * carried
        inner = (
            torch.diag_embed(one_later / 2)
            + g.unsqueeze(-1) * (back.mT @ once) * g.unsqueeze(-2) / 4
        )
        by_drive = (basis @ (g * one_later / 2).unsqueeze(-1)).squeeze(-1)
        return basis @ inner @ basis.mT, by_drive, (weight * found).sum(-1), None
