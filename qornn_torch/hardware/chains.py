"""A passive circuit with one I/O mode as single loops in series."""

import torch

from qornn_torch.dynamics.response import impulse_response
from qornn_torch.dynamics.system import from_circuit
from qornn_torch.errors import InputError
from qornn_torch.gaussian.checks import check_symplectic, is_passive
from qornn_torch.hardware.decomposition import TOLERANCE, Gate, compose
from qornn_torch.nn.chain import chain_angles
from qornn_torch.tensors import TensorLike, as_tensor


def decompose_chain(matrix: TensorLike) -> list[Gate]:
    """A beam splitter and a phase for each loop, and an output phase; mode 0 is the I/O mode.

    They give the impulse response of ``matrix`` within 1e-9, or else this raises.
    """
    matrix = as_tensor(matrix, torch.float64).detach().cpu()
    check_symplectic(matrix)
    if matrix.ndim != 2 or not is_passive(matrix):
        raise InputError("Only one circuit without squeezers, in float64, is a chain.")
    theta, phi, (output_phase,) = (angles.tolist() for angles in chain_angles(matrix))
    gates = []
    for loop, (mixing, turn) in enumerate(zip(theta, phi, strict=True), 1):
        gates.append(Gate("beam_splitter", (0, loop), {"theta": mixing, "phi": 0.0}))
        gates.append(Gate("phase_shifter", (loop,), {"phi": turn}))
    gates.append(Gate("phase_shifter", (0,), {"phi": output_phase}))
    if not (error := response_error(gates, matrix)) <= TOLERANCE:
        raise InputError(f"No chain gave this response within {TOLERANCE:g}, only {error:.2g}.")
    return gates


def response_error(gates: list[Gate], matrix: torch.Tensor) -> float:
    """Over more steps than it takes to fix two responses of this order."""
    both = torch.stack([compose(gates, len(matrix) // 2), matrix])
    ours, theirs = impulse_response(from_circuit(both, 1), 2 * len(matrix) + 100)
    return float((ours - theirs).abs().max())
