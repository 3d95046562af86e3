"""The long run of a ``Looped`` system, for vacuum input: its periodic state and its spectrum."""

import math
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.dynamics import interleaved, joint, planner, steady
from qornn_torch.dynamics.cyclic import sensitivities
from qornn_torch.dynamics.loops import Looped, carry_means
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.errors import LimitError
from qornn_torch.gaussian.conventions import complex_form, identity_like
from qornn_torch.gaussian.state import GaussianState

_MOST_SOLVED_MODES = 128  # Past this, waiting for the transient is cheaper than a cubic cost.
_MOST_EIGENVALUE_MODES = 1024
_LONGEST_WAIT = 2**17
_LOG_OF_ZERO = -1e300  # Unlike infinity, it can be subtracted from itself.


def steady_output(
    looped: Looped, steps: Sequence[int], strict: bool
) -> tuple[GaussianState, Tensor]:
    """``joint_output`` after a great many periods; and where that state exists."""
    memory, settles = steady_memory(looped, strict)
    first = min(steps) // looped.period * looped.period
    steps = [step - first for step in steps]
    inputs = _vacuum(looped, max(steps) + 1)
    return joint.joint_output(without_feedback(looped, settles), inputs, steps, memory), settles


def steady_memory(looped: Looped, strict: bool) -> tuple[GaussianState, Tensor]:
    """The memory at the start of a period, and for which systems it has stopped changing."""
    strands = _strands(looped)
    if sum(strands.lengths) > _MOST_SOLVED_MODES:
        wait, settles = _transient(looped, strict)
        start = _vacuum(looped, 1, sum(looped.lengths)).at(0)
        settling = without_feedback(looped, settles)
        return planner.last_memory(settling, _vacuum(looped, wait), start), settles
    A = _monodromy(strands)
    nothing = GaussianState(torch.zeros_like(A), A.new_zeros(A.shape[:-1]))
    gathered = planner.last_memory(strands, _vacuum(strands, strands.period), nothing)
    B = A[..., :0]
    period = StateSpace(A, B, B.mT, B.mT[..., :0], gathered.mean.unsqueeze(-1), gathered.cov)
    memories, settles = steady.steady_memory(period)
    return interleaved.joined(memories), settles.all(-1)


def spectral_radius(looped: Looped) -> Tensor:
    """How much the memory grows per step, on average over a period."""
    strands = _strands(looped)
    name = "For a spectral radius, the memory modes over the loops' greatest common divisor"
    limits.require_count(name, sum(strands.lengths), 0, _MOST_EIGENVALUE_MODES)
    matrix, log_size = _scaled_monodromy(strands)
    growth = steady.largest_modulus(matrix).log() + log_size
    return (growth.amax(-1) / (growth.shape[-1] * strands.period)).exp().to(looped.system.A.dtype)


def spectrum(looped: Looped, frequencies: Tensor) -> Tensor:
    """The outputs' spectral density ``(..., frequencies, 2 io, 2 io)``, averaged over a period.

    Frequencies are in cycles per step, and the vacuum gives the identity. What one step writes
    reaches the outputs' Fourier component through a factor that repeats with the period, so the
    loops' lengths enter as phases alone.
    """
    D, reach = looped.system.D, sensitivities(looped, frequencies)
    one = identity_like(D).expand(*reach.shape[:-1], -1)
    whole, (_, B, _, _, _, noise) = torch.cat([one + 0j, reach], dim=-1), looped.system
    # Amplitudes first: squeezing that the circuit undoes would cancel twice the digits in powers.
    gain = whole @ (torch.cat([D, B], dim=-2).unsqueeze(-4) + 0j)
    density = gain @ gain.mH
    if noise is not None:
        density = density + whole @ (noise.unsqueeze(-4) + 0j) @ whole.mH
    return density.mean(-3)


def transfer_function(looped: Looped, frequencies: Tensor) -> Tensor:
    """``sum_k h_k exp(-2 pi i f k)`` of a passive system, ``(..., frequencies, io, io)``."""
    A, B, C, D = map(complex_form, looped.system[:4])
    count = math.prod(looped.batch_shape) * frequencies.shape[-1]
    limits.require_memory(96 * count * (A.shape[-1] + D.shape[-1]) ** 2, "The frequency response")
    cycles = frequencies.unsqueeze(-1) * frequencies.new_tensor(looped.lengths) % 1
    # Just off the circle, where a lossless loop that nothing couples to would divide 0 by 0.
    turn = torch.exp(2j * math.pi * cycles).to(A.dtype) * (1 + 2 * torch.finfo(A.dtype).eps)
    if A.shape[-1] == 1:  # A million inverses of one number each are slow.
        return D + C * B / (turn.unsqueeze(-1) - A)
    return D + C @ torch.linalg.inv_ex(torch.diag_embed(turn) - A)[0] @ B


def _strands(looped: Looped) -> Looped:
    """Steps that differ by no multiple of the lengths' common divisor never meet.

    So the system falls apart into that many with shorter loops, here along a last batch axis.
    """
    count, device = math.gcd(*looped.lengths) or 1, looped.system.A.device
    period = looped.period // math.gcd(looped.period, count)
    times = torch.arange(count * period, device=device).view(period, count).T
    return Looped(looped.at(times), tuple(length // count for length in looped.lengths))


def _monodromy(looped: Looped) -> Tensor:
    """What one period does to the memory."""
    D, size = looped.system.D, 2 * sum(looped.lengths)
    one = torch.eye(size, dtype=D.dtype, device=D.device)
    return carry_means(looped, D.new_zeros(looped.period, D.shape[-1], size), one)[1]


def _scaled_monodromy(looped: Looped) -> tuple[Tensor, Tensor]:
    """``_monodromy`` over a factor, and that factor's logarithm.

    A long period takes the product out of any range of floats, and x and p in opposite directions.
    So each row has a size of 1, and carries the logarithm of its true size.
    """
    A, total = looped.system.A.double(), sum(looped.lengths)
    if not total:
        return A[..., 0, :, :], A.new_zeros(looped.batch_shape)
    one = torch.eye(2 * total, 2 * total + 1, dtype=A.dtype, device=A.device)
    pulses = one.expand(*looped.batch_shape, -1, -1).unflatten(-2, (2, total))
    lines = [deque(line.unbind(-2)) for line in pulses.split(list(looped.lengths), -2)]

    def rows_and_sizes(pulses: list[Tensor]) -> tuple[Tensor, Tensor]:
        both = torch.stack(pulses, -2).flatten(-3, -2)
        return both[..., :-1], both[..., -1:].detach()

    for gate, log_gate in zip(A.unbind(-3), A.detach().abs().log().unbind(-3), strict=True):
        rows, sizes = rows_and_sizes([line.popleft() for line in lines])
        top = (log_gate + sizes.mT).amax(-1, keepdim=True).clamp(min=_LOG_OF_ZERO)
        rows = gate * (sizes.mT - top).clamp(max=700).exp() @ rows
        largest = rows.detach().abs().amax(-1, keepdim=True)
        sizes = (top + largest.log()).clamp(min=_LOG_OF_ZERO)
        written = torch.cat([rows / largest.where(largest > 0, 1), sizes], -1)
        for line, pulse in zip(lines, written.unflatten(-2, (2, -1)).unbind(-2), strict=True):
            line.append(pulse)
    rows, sizes = rows_and_sizes([pulse for line in lines for pulse in line])
    top = sizes.amax(-2, keepdim=True)
    return rows * (sizes - top).exp(), top[..., 0, 0]


@torch.no_grad()
def _transient(looped: Looped, strict: bool) -> tuple[int, Tensor]:
    """Whole periods in which a memory fades below rounding, and for which systems it does."""
    D, total = looped.system.D, sum(looped.lengths)
    eps, steps = torch.finfo(D.dtype).eps, -(-total // looped.period) * looped.period
    probe = torch.randn(2 * total, 2, generator=torch.Generator().manual_seed(0)).to(D)
    needed, settles = steps, D.new_zeros(looped.batch_shape, dtype=torch.bool)
    for wait in range(steps, _LONGEST_WAIT, steps):
        _, probe = carry_means(looped, D.new_zeros(steps, D.shape[-1], 2), probe)
        size = probe.abs().amax((-2, -1))
        if ((has_faded := size <= 1000 * eps) & ~settles).any():
            needed, settles = wait, settles | has_faded
        if not (~settles & (size < 1 / eps)).any():
            return needed, settles
    if not strict:
        return needed, settles
    raise LimitError(
        f"The memory does not fade within {_LONGEST_WAIT:,} steps. That is the limit for a steady "
        f"state where the loops, over their greatest common divisor, hold more than "
        f"{_MOST_SOLVED_MODES} pulses. Use joint_output on a long series, or strict=False for NaN."
    )


def without_feedback(looped: Looped, settles: Tensor) -> Looped:
    """Without feedback where there is no steady state, so that nothing overflows."""
    A = torch.where(settles[..., None, None, None], looped.system.A, 0)
    return looped._replace(system=looped.system._replace(A=A))


def _vacuum(looped: Looped, steps: int, modes: int | None = None) -> GaussianState:
    D = looped.system.D
    size = D.shape[-1] if modes is None else 2 * modes
    one = torch.eye(size, dtype=D.dtype, device=D.device)
    return GaussianState(one.expand(steps, size, size), D.new_zeros(steps, size))
