"""Impulse responses, from powers of A taken by doubling."""

import torch
from torch import Tensor

from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import blocks


def squares(matrix: Tensor, highest: int) -> list[Tensor]:
    """The powers 1, 2, 4, ... of ``matrix``, up to the power ``highest``."""
    powers = [matrix]
    while 2 ** len(powers) <= highest:
        powers.append(powers[-1] @ powers[-1])
    return powers


def times_powers(rows: Tensor, powers: list[Tensor], count: int) -> Tensor:
    """``rows @ A^k`` for k below ``count``, on axis -3. ``powers`` are the ``squares`` of A."""
    height, known = rows.shape[-2], 1
    for power in powers:
        if known < count:
            missing = min(known, count - known)
            needed = rows if missing == known else rows[..., : missing * height, :]
            rows = torch.cat([rows, needed @ power], dim=-2)
            known += missing
    return rows.unflatten(-2, (known, height))[..., :count, :, :]


def observers(system: StateSpace, count: int) -> Tensor:
    """``C A^k`` for k below ``count``: what the memory adds to the output k steps on."""
    return times_powers(system.C, squares(system.A, count - 1), count)


def response_from(system: StateSpace, seen: Tensor) -> Tensor:
    """The impulse response that is one step longer than the ``observers`` ``seen``."""
    delayed = (seen.flatten(-3, -2) @ system.B).unflatten(-2, seen.shape[-3:-1])
    return torch.cat([system.D.unsqueeze(-3), delayed], dim=-3)


def impulse_response(system: StateSpace, length: int) -> Tensor:
    """``D, C B, C A B, ...``, shape ``(..., length, 2 io, 2 io)``."""
    return response_from(system, observers(system, length - 1))


def photon_shares(response: Tensor) -> Tensor:
    """The share of an impulse's photons at each step of ``response``, averaged over its phase."""
    return response.square().sum((-2, -1)) / response.shape[-1]


def response_to(system: StateSpace, drive: Tensor) -> Tensor:
    """The outputs for input columns ``(steps, 2 io, columns)``, step by step, for compiling."""
    A, B, C, D = system[:4]
    whole, io = blocks(D, C, B, A), D.shape[-1]
    outputs, memory = [], A.new_zeros(*A.shape[:-1], drive.shape[-1])
    for entering in drive.unbind(-3):
        entering = entering.expand(*memory.shape[:-2], -1, -1)
        output, memory = (whole @ torch.cat([entering, memory], -2)).split([io, A.shape[-1]], -2)
        outputs.append(output)
    return torch.stack(outputs, dim=-3)
