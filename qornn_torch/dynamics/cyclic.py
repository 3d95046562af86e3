"""How what each step of a period writes into the loops reaches one frequency of the outputs.

That is a linear system which is cyclic in time. It is solved by going round the period once, with
the pulses that are in flight at its end as unknowns, so its cost is linear in the period.
"""

import math
from collections import deque

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.dynamics.loops import Looped
from qornn_torch.gaussian.conventions import identity_like


def sensitivities(looped: Looped, frequencies: Tensor) -> Tensor:
    """``(..., frequencies, period, 2 io, 2 loops)``, for frequencies in cycles per step."""
    times, lags = _shortest_order(looped)
    A, _, C, _ = looped.at(torch.from_numpy(times).to(frequencies.device))[:4]
    io, size = C.shape[-2:]
    numbers = math.prod(looped.batch_shape) * frequencies.shape[-1] * looped.period
    numbers *= (io + size + 2 * sum(lags)) * (io + size)
    limits.require_memory(96 * numbers, f"A spectrum over a period of {looped.period:,} steps")
    cycles = frequencies.unsqueeze(-1) * frequencies.new_tensor(2 * looped.lengths) % 1
    # Axes: the frequency, the strand, the step, and then a matrix.
    delay = torch.exp(-2j * math.pi * cycles).to(A.dtype.to_complex())[..., None, None, None, :]
    A, C = (part.unsqueeze(-5) + 0j for part in (A, C))
    is_at_once = A.real.new_tensor(2 * [lag == 0 for lag in lags])
    if is_at_once.any():  # A loop of whole periods feeds the same place in the schedule.
        inverse = torch.linalg.inv_ex(identity_like(A) - (delay * is_at_once).mT * A)[0]
        A, C = A @ inverse, C @ inverse
    read = _round_the_period(delay.mT * A, C, lags) if any(lags) else C
    for loop, lag in enumerate(lags if any(lags) else ()):
        is_own = torch.arange(size, device=A.device) % len(lags) == loop
        read = torch.where(is_own, read.roll(-lag, -3), read)
    return (read * delay).flatten(-4, -3)[..., times.ravel().argsort().tolist(), :, :]


def _shortest_order(looped: Looped) -> tuple[np.ndarray, list[int]]:
    """The period as strands that never meet, ordered so that the loops span few of their steps."""
    strands = math.gcd(looped.period, *looped.lengths)
    steps, lengths = looped.period // strands, np.array(looped.lengths, int) // strands
    factors = np.flatnonzero(np.gcd(np.arange(steps), steps) == 1)[:4096]
    factor = int(factors[(factors[:, None] * lengths % steps).sum(1).argmin()])
    order = np.arange(steps) * pow(factor, -1, steps) % steps
    return np.arange(strands)[:, None] + strands * order, (factor * lengths % steps).tolist()


def _round_the_period(A: Tensor, C: Tensor, lags: list[int]) -> Tensor:
    """``read[t] = C[t] + later[t] @ A[t]``, where a loop's ``later`` is its ``read`` a lag on."""
    io, count, unknown = C.shape[-2], len(lags), 2 * sum(lags)
    batch = A.shape[:-3]
    # The first rows are the known part, and each other one goes with an unknown.
    one = torch.eye(io + unknown, dtype=A.dtype, device=A.device)[:, io:].expand(*batch, -1, -1)
    pulses = one.unflatten(-1, (-1, 2)).split(lags, -2)
    lines, nothing = [deque(line.unbind(-2)) for line in pulses], torch.zeros_like(one[..., :2])
    found, seen = [], torch.nn.functional.pad(C, (0, 0, 0, unknown))
    for gate, own in zip(reversed(A.unbind(-3)), reversed(seen.unbind(-3)), strict=True):
        later = torch.stack([line.pop() if line else nothing for line in lines], -1)
        found.append(own + later.flatten(-2) @ gate)
        for line, lag, pulse in zip(
            lines, lags, found[-1].unflatten(-1, (2, count)).unbind(-1), strict=True
        ):
            line.extendleft([pulse] * bool(lag))
    closing = torch.cat([pulse for line in lines for pulse in line], -1)
    known, feedback = closing.split([io, unknown], -2)
    solved = known @ torch.linalg.inv_ex(identity_like(feedback) - feedback)[0]
    whole = torch.stack(found[::-1], -2)
    read = whole[..., :io, :, :] + (solved @ whole[..., io:, :, :].flatten(-2)).unflatten(
        -1, whole.shape[-2:]
    )
    return read.transpose(-3, -2)
