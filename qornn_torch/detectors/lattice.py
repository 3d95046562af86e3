"""Patterns of photon numbers in shells of equal total, and the recurrence that walks them.

With ``K = (V - 1) / (V + 1)`` and ``g = 2 mean / (V + 1)``, the generating function is

    G(z) = P(0) exp(g^T Z (1 - K Z)^-1 g / 4) / sqrt(det(1 - Z K))

where Z has each detector's z on its quadratures. Its series needs two more: ``w = G u`` for
``u = (1 - K Z)^-1 g``, and ``X = G ((1 - K Z)^-1 K / 2 + u u^T / 4)``. Each of their coefficients
follows from those with one photon less, and ``|n| P(n)`` is a trace of those. Nothing is folded
or subtracted from a larger number, and all is polynomial in K and g, so the derivatives are too.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch.tensors import is_readable

LEAST_LOG = -600.0  # A float64 holds this, with room to spare.


class Generator(NamedTuple):
    """Of one flat batch of states. ``drive`` is g, or None where it is 0 and has no gradient."""

    kernel: Tensor
    drive: Tensor | None
    log_vacuum: Tensor
    owners: tuple[int, ...]  # The detector of each quadrature.


class Shell(NamedTuple):
    """``rows`` says where each row of each pattern's coefficient stands in the shell before.

    Every shell ends with a pattern that is always 0, which stands for those that don't exist.
    """

    codes: np.ndarray
    rows: Tensor


@functools.lru_cache(maxsize=16)
def shells(owners: tuple[int, ...], cutoff: int, most: int) -> list[Shell]:
    """Those from 1 to ``most`` photons. A code has each detector's number as a digit."""
    strides = cutoff ** np.arange(max(owners), -1, -1, dtype=np.int64)
    found, codes = [], np.zeros(1, np.int64)
    for _ in range(most):
        before, has_room = codes, codes[:, None] // strides % cutoff < cutoff - 1
        codes = np.unique((before[:, None] + strides)[has_room])
        is_there = codes[:, None] // strides % cutoff > 0
        earlier = np.where(is_there, np.searchsorted(before, codes[:, None] - strides), len(before))
        found.append(Shell(codes, row_index(earlier, len(before), owners)))
    return found


def row_index(earlier: np.ndarray, count: int, owners: tuple[int, ...]) -> Tensor:
    """From each pattern's predecessor at each detector, among ``count`` patterns."""
    padded = np.vstack([earlier, np.full(earlier.shape[1], count)])
    rows = padded[:, list(owners)].T + (count + 1) * np.arange(len(owners))[:, None]
    with torch.inference_mode(False):
        return torch.from_numpy(rows.ravel())


def walk(
    generator: Generator, steps: Iterable[list[Tensor]], patterns: int = 1
) -> Iterator[Tensor]:
    """The probabilities of each shell, ``(batch, patterns + 1)``, from the vacuum's on.

    Each step has the indices of rows that are added up. The first shell has so many ``patterns``.
    """
    kernel, drive, log_vacuum, owners = generator
    batch, size = len(kernel), len(owners)
    source = kernel / 2
    if drive is not None:
        outer = drive.unsqueeze(-1) * drive.unsqueeze(-2)
        source = torch.cat([source + outer / 4, drive.unsqueeze(-1)], dim=-1)
        quarter = drive[:, :, None, None] / 4
    source, columns = source.unsqueeze(2), source.shape[-1]
    # Bright light would underflow, so its shells carry a factor of their own.
    is_bright = is_readable(log_vacuum) and bool((log_vacuum < LEAST_LOG).any())
    log_factor = log_vacuum.detach().unsqueeze(-1) * is_bright
    first = (log_vacuum.unsqueeze(-1) - log_factor).exp()
    values = torch.nn.functional.pad(first, (0, patterns))
    held = source * values[:, None, :, None]
    yield values * log_factor.exp()
    for total, indices in enumerate(steps, 1):
        flat = held.reshape(batch, -1, columns)
        rows = functools.reduce(
            torch.add, [flat.index_select(1, i.to(flat.device)) for i in indices]
        )
        rows = rows.view(batch, size, -1, columns)
        values = rows.diagonal(dim1=1, dim2=3).sum(-1) / total
        held = (kernel @ rows.flatten(2)).view(rows.shape)
        if drive is not None:
            passed = torch.nn.functional.pad(held[..., -1].mT, (0, 1))
            held = torch.addcmul(held, quarter, passed.unsqueeze(1))
        held = torch.addcmul(held, source, values[:, None, :, None])
        yield values * log_factor.exp() if is_bright else values
        if is_bright:
            largest = held.detach().abs().amax((1, 2, 3)).clamp(min=math.exp(LEAST_LOG))
            held, log_factor = (
                held / largest[:, None, None, None],
                log_factor + largest.log()[:, None],
            )
