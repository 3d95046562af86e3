"""Single loops in series: every passive circuit with one I/O mode, with the fewest gates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from qornn_torch.compiled.functions import Call
from qornn_torch.gaussian.conventions import complex_form, real_form
from qornn_torch.nn.parameterization import Parameterization
from qornn_torch.tensors import Device


class ChainAngles(NamedTuple):
    """The I/O mode meets loop j on ``beam_splitter(theta[j])``, and the loop then turns by
    ``phi[j]``. Last, the output turns by ``output_phase``."""

    theta: Tensor
    phi: Tensor
    output_phase: Tensor


def chain_matrix(theta: Tensor, phi: Tensor, output_phase: Tensor) -> Tensor:
    loops = theta.shape[-1]
    one = torch.eye(1 + loops, dtype=theta.dtype, device=theta.device)
    passing, rows = one[0].expand(*theta.shape[:-1], -1), []
    for loop in range(loops):
        cos, sin = theta[..., loop : loop + 1].cos(), theta[..., loop : loop + 1].sin()
        rows.append(sin * passing + cos * one[1 + loop])
        passing = cos * passing - sin * one[1 + loop]
    mixed = torch.stack([passing, *rows], dim=-2)
    phases = torch.cat([output_phase, phi], dim=-1).unsqueeze(-1)
    return real_form(phases.cos() * mixed, phases.sin() * mixed)


def chain_angles(matrix: Tensor) -> ChainAngles:
    """The chain with the response of a passive ``matrix``, an all-pass filter with A's poles."""
    unitary = complex_form(matrix)
    poles = torch.linalg.eigvals(unitary[..., 1:, 1:])
    theta, phi = poles.abs().clamp(max=1).acos(), poles.angle()
    # The determinant of a chain is the product of its phases, and no basis of the loops alters it.
    output_phase = torch.linalg.det(unitary).angle().unsqueeze(-1) - phi.sum(-1, keepdim=True)
    return ChainAngles(theta, phi, (output_phase + math.pi) % math.tau - math.pi)


class Chain(Parameterization):
    """Its parameters are the ``ChainAngles``."""

    def __init__(
        self, loops: int, batch: tuple[int, ...], device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.empty(*batch, loops, device=device, dtype=dtype))
        self.phi = nn.Parameter(torch.empty_like(self.theta))
        self.output_phase = nn.Parameter(self.theta.new_empty(*batch, 1))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.theta.uniform_().sqrt_().acos_()  # Poles that are uniform in the unit disc.
        self.phi.uniform_(-math.pi, math.pi)
        self.output_phase.uniform_(-math.pi, math.pi)

    @torch.no_grad()
    def assign(self, matrix: Tensor) -> None:
        """Take on the response of ``matrix``; the loops' own modes are others."""
        for parameter, angles in zip(self.parameters(), chain_angles(matrix), strict=True):
            parameter.copy_(angles)

    def matrix_call(self) -> Call:
        return Call(chain_matrix, (1, 1, 1), (self.theta, self.phi, self.output_phase))
