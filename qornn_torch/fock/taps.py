"""How one output pulse of a circuit is made of its inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.dynamics import loops
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.errors import ShapeError
from qornn_torch.gaussian.state import GaussianState, joint_batch, reduced
from qornn_torch.nn.arguments import checked_call
from qornn_torch.nn.inputs import Window
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.nn.running import is_passive_and_cold
from qornn_torch.tensors import TensorLike, as_tensor


class Output(NamedTuple):
    """In float64. ``taps`` is ``(..., steps * io, 2, 2)``; the moments are for vacuum input."""

    taps: Tensor
    cov: Tensor
    mean: Tensor


def output_of(
    circuit: Recurrent, sent: torch.Size, step: int, wire: int, controls: TensorLike | None
) -> Output:
    """For a series of pulses with the batch shape ``sent``, whose last axis is time."""
    like, io, (*batch, steps) = circuit.like(), circuit.io_modes, sent
    if controls is not None:
        controls = as_tensor(controls, like.dtype, like.device)
        if controls.ndim < 2 or controls.shape[-2] <= step:
            raise ShapeError(
                f"controls has shape {tuple(controls.shape)}, but for step {step} it must be "
                f"(..., {step + 1} or more, {circuit.control_columns})."
            )
        controls = controls[..., : step + 1, :]
        joint_batch("pulses", batch, "controls", controls.shape[:-2])
    members = (circuit.ensemble or 1) * (1 if controls is None else controls.shape[:-2].numel())
    limits.require_memory(256 * members * step * io**2, f"A series of {step + 1:,} steps")
    one, front = torch.eye(2 * io).to(like), (*[1] * len(batch), step + 1)
    vacuum = GaussianState(one.expand(*front, -1, -1), like.new_zeros(*front, 2 * io))
    window = checked_call(circuit, vacuum, None, controls, 0).window

    rows = _rows(circuit, window, [wire, io + wire])[..., :steps, :, :]
    taps = rows.unflatten(-1, (2, io)).movedim(-1, -3).flatten(-4, -3).double()
    if is_passive_and_cold(circuit):
        return Output(taps, torch.eye(2).to(taps), taps.new_zeros(2))
    last = circuit.outputs(vacuum, controls=controls).at(step)
    return Output(taps, *reduced(last, [wire]).to(torch.float64))


def _rows(circuit: Recurrent, window: Window, rows: list[int]) -> Tensor:
    """What the input of each step adds to these rows of the last output."""
    if circuit.period == 1 and not circuit.control_columns:
        response = circuit._before_batch(circuit.impulse_response(window.steps), window)
        return response[..., rows, :].flip(-3)
    # All steps at once: the transposed system, with the same loops, runs backward from the output.
    looped = circuit._gates(window).looped()
    A, B, C, D = (part.flip(-3).mT for part in looped.over(window.steps)[:4])
    impulse = D.new_zeros(window.steps, D.shape[-1], 2)
    impulse[0, rows, [0, 1]] = 1
    backward = looped._replace(system=StateSpace(A, C, B, D))
    return loops.carry_means(backward, impulse)[0].flip(-3).mT
