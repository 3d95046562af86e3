"""Pulses in any states through a Gaussian circuit.

An output is ``sum_k G_k input_k`` plus Gaussian noise of covariance N and mean d. So for
independent pulses its characteristic function is

    chi(u) = exp(i u.d - u^T N u / 2) prod_k chi_k(G_k^T u)

The matrix elements are integrals of that, which are taken as sums on a grid. No term is above 1,
and the only error is from copies of the state that the grid's spacing shifts in phase space.
"""

import math
import warnings

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, LimitError, PrecisionWarning, ShapeError
from qornn_torch.fock import characteristic, hermite
from qornn_torch.fock.checks import (
    MOST_LOST,
    as_matrix,
    checked_cutoff,
    largest_loss,
    mended,
    of_modes,
    trace,
    warn_of_cut,
)
from qornn_torch.fock.reach import clearance
from qornn_torch.fock.taps import Output, output_of
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.precision import full_precision
from qornn_torch.tensors import TensorLike

MOST_POINTS = 2**21


@full_precision
def transmit(
    circuit: Recurrent,
    pulses: TensorLike,
    step: int,
    cutoff: int,
    wire: int = 0,
    controls: TensorLike | None = None,
) -> Tensor:
    """The density matrix of the pulse that leaves ``wire`` at ``step``, ``(..., cutoff, cutoff)``.

    The result is exact up to rounding: ``cutoff`` only says how much of it is given. Outputs of
    different steps are correlated, so join circuits with ``Cascade``, not by passing them on.

    Args:
        circuit: Any layer, ``Circuit`` or ``Cascade``. An ensemble's axis comes first.
        pulses: Independent states with a cutoff c of their own, ``(..., steps, io, c, c)``. They
            enter from step 0 on and are followed by vacuum. The memory starts as vacuum.
        step: It counts from 0, and may be past the last pulse.
        cutoff: The result has 0 to ``cutoff - 1`` photons.
        wire: One of the I/O modes.
        controls: For a circuit that follows them, ``(..., steps, columns)`` up to ``step`` or more.
    """
    if not isinstance(circuit, Recurrent):
        raise InputError(
            f"circuit must be a QORNN, Circuit, Cascade or Parallel, not {type(circuit).__name__}."
        )
    cutoff, step = checked_cutoff(cutoff), limits.require_count("step", step, 0, limits.MAX_STEPS)
    if (wire := limits.require_count("wire", wire, 0)) >= circuit.io_modes:
        raise ShapeError(f"wire is {wire}, but this circuit has io_modes={circuit.io_modes}.")
    pulses = _checked_pulses(pulses, circuit)[..., : step + 1, :, :, :]
    output = output_of(circuit, pulses.shape[:-3], step, wire, controls)
    pulses = pulses.flatten(-4, -3)
    sent = trace(pulses.detach().to(torch.complex128)).prod(-1)
    # Traces that rounding has left above 1 would add up to an output that is no state.
    rho = _integrated(output, pulses, cutoff) / sent.clamp(min=1)[..., None, None]

    if (lost := largest_loss(sent)) > MOST_LOST:
        warnings.warn(
            f"The pulses' traces multiply to {1 - lost:.4g}, so the output lacks {lost:.2g} of its "
            f"state. Raise their cutoff of {pulses.shape[-1]}, or divide each by its trace.",
            PrecisionWarning,
            stacklevel=3,
        )
        warn_of_cut(largest_loss(trace(rho) / sent), cutoff, 4)
    else:
        warn_of_cut(largest_loss(trace(rho)), cutoff, 4)
    return of_modes(mended(rho).to(pulses.dtype), 1)


def _checked_pulses(pulses: TensorLike, circuit: Recurrent) -> Tensor:
    like, io = circuit.like(), circuit.io_modes
    pulses = as_matrix(pulses, "pulses", like=like)
    if pulses.ndim < 4 or pulses.shape[-3] != io:
        raise ShapeError(
            f"pulses has shape {tuple(pulses.shape)}, but for io_modes={io} it must be "
            f"(..., steps, {io}, c, c). A single pulse on one wire is rho[None, None]."
        )
    if pulses.dtype.to_real() != like.dtype:
        raise InputError(
            f"The pulses are {pulses.dtype}, but this circuit is {like.dtype}. Make them with "
            f"dtype={like.dtype.to_complex()}, or convert the circuit with .to(dtype)."
        )
    return pulses


def _integrated(output: Output, pulses: Tensor, cutoff: int) -> Tensor:
    taps, cov, mean = output
    shift, radius = clearance(output, pulses, cutoff), hermite.extent(cutoff)
    if radius * shift / math.pi > math.sqrt(MOST_POINTS):
        raise LimitError(
            f"This output is far too bright for a cutoff of {cutoff}: it needs a grid past the "
            f"limit of {MOST_POINTS:,} points. Do the circuit's loops amplify? See its "
            "spectral_radius()."
        )
    spacing, size = math.tau / shift, 2 * cutoff - 1
    half = int(radius / spacing)
    axis = torch.arange(-half, half + 1, dtype=torch.float64, device=pulses.device) * spacing
    x = axis[half:]  # chi(-u) is the conjugate of chi(u).
    batch = torch.broadcast_shapes(taps.shape[:-3], pulses.shape[:-3], cov.shape[:-2])
    count, side, points = pulses.shape[-3], pulses.shape[-1], len(x) * len(axis)
    is_watched = torch.is_grad_enabled() and (taps.requires_grad or pulses.requires_grad)
    needed = batch.numel() * (32 * points * (4 + is_watched * count) + 16 * count * side**2)
    request = f"Sending {count:,} pulses with batch shape {tuple(batch)}"
    limits.require_memory(needed + is_watched * 128 * side * points, request)

    noise, grid = cov - (taps @ taps.mT).sum(-3), torch.cartesian_prod(x, axis).T
    chi = torch.complex(-(grid * (noise @ grid)).sum(-2) / 2, mean @ grid).exp()
    chi = chi.unflatten(-1, (len(x), len(axis))).expand(*batch, -1, -1)
    if count and batch.numel():
        taps = taps.expand(*batch, -1, -1, -1).reshape(-1, count, 2, 2)
        pulses = pulses.expand(*batch, -1, -1, -1).reshape(-1, count, side, side)
        chi = chi * characteristic.product(taps, pulses, x, axis).view(chi.shape)

    along_p = hermite.functions(axis, size)
    along_x = along_p[:, half:] * torch.where(x > 0, 2, 1)
    turn = characteristic.powers_of_i(size, pulses.device)
    real, imaginary = (along_x @ part @ along_p.T for part in (chi.real, chi.imag))
    series = turn.real * real + turn.imag * imaginary
    return hermite.matrix(series * (spacing**2 / math.sqrt(math.pi)))
