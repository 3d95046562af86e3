"""Identical circuits side by side."""

import torch
from torch import Tensor

from qornn_torch.dynamics.loops import Looped
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.nn.inputs import Window
from qornn_torch.nn.recurrent import Recurrent


def copied(circuit: Recurrent, count: int) -> Recurrent:
    """Mode i of copy c is mode ``i * count + c``."""
    return circuit if count == 1 else _Copies(circuit, count)


class _Copies(Recurrent):
    def __init__(self, circuit: Recurrent, count: int) -> None:
        super().__init__()
        self.circuit, self.count, self.period = circuit, count, circuit.period
        self.io_modes, self.memory_modes = count * circuit.io_modes, count * circuit.memory_modes

    @property
    def ensemble(self) -> int | None:
        return self.circuit.ensemble

    @property
    def loop_lengths(self) -> tuple[int, ...]:
        return tuple(length for length in self.circuit.loop_lengths for _ in range(self.count))

    @property
    def matrix(self) -> Tensor:
        return self._spread(self.circuit.matrix)

    def reset_parameters(self) -> None:
        self.circuit.reset_parameters()

    def system(self) -> StateSpace:
        return self._copies(self.circuit.system())

    def looped(self, window: Window) -> Looped:
        return Looped(self._copies(self.circuit.looped(window).system), self.loop_lengths)

    def _copies(self, system: StateSpace) -> StateSpace:
        A, B, C, D, shift, noise = system
        A, B, C, D = map(self._spread, (A, B, C, D))
        shift = None if shift is None else shift.repeat_interleave(self.count, dim=-2)
        return StateSpace(A, B, C, D, shift, None if noise is None else self._spread(noise))

    def _spread(self, matrix: Tensor) -> Tensor:
        one = torch.eye(self.count, dtype=matrix.dtype, device=matrix.device)
        return torch.kron(matrix.contiguous(), one)
