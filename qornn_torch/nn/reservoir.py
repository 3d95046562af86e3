"""The baseline: a fixed random network of oscillators, after Nokkala (Sci. Rep. 2023)."""

import math

import torch
from torch import Tensor, nn

from qornn_torch.compiled.functions import Call
from qornn_torch.errors import InputError
from qornn_torch.nn.exponential import oscillation
from qornn_torch.nn.parameterization import Parameterization
from qornn_torch.tensors import Device

# No one value suits all tasks, so each member draws its own.
_STIFFEST_SPRINGS = (0.1, 10.0)
_STEP_TIMES = (0.5, 30.0)


class Reservoir(Parameterization):
    """Oscillators of unit frequency, joined by springs, that evolve for one step time.

    The springs within the memory are random and fixed. Those from each I/O oscillator to each
    memory oscillator, ``coupling`` squared, are trained. So is the step time, and it starts
    anywhere in a wide range, so that an ensemble tunes it globally as well as locally.
    """

    springs: Tensor

    def __init__(
        self,
        io_modes: int,
        memory_modes: int,
        batch: tuple[int, ...],
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        coupling = torch.empty(*batch, io_modes, memory_modes, device=device, dtype=dtype)
        self.coupling = nn.Parameter(coupling)
        self.step_time = nn.Parameter(coupling.new_empty(*batch, 1, 1))
        self.register_buffer("springs", coupling.new_empty(*batch, memory_modes, memory_modes))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        stiffest = (
            torch.empty_like(self.step_time).uniform_(*map(math.log, _STIFFEST_SPRINGS)).exp()
        )
        self.springs.uniform_().mul_(stiffest).triu_(1)
        self.coupling.uniform_().mul_(stiffest).sqrt_()
        self.step_time.uniform_(*_STEP_TIMES)

    def assign(self, matrix: Tensor) -> None:
        raise InputError("A reservoir is made of springs and cannot start from a matrix.")

    def matrix_call(self) -> Call:
        return Call(_evolution, (2, 2, 2), (self.coupling, self.springs, self.step_time))


def _evolution(coupling: Tensor, springs: Tensor, step_time: Tensor) -> Tensor:
    io_modes, memory_modes = coupling.shape[-2:]
    pad = nn.functional.pad
    upper = pad(coupling.square(), (io_modes, 0, 0, memory_modes))
    upper = upper + pad(springs, (io_modes, 0, io_modes, 0))
    springs = upper + upper.mT
    stiffness = torch.diag_embed(1 + springs.sum(-1)) - springs
    return oscillation(stiffness, step_time.abs(), squarings=10)
