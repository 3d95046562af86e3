"""The poles and zeros of a passive circuit's response."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch.dynamics.loops import Looped, unrolled
from qornn_torch.gaussian.conventions import blocks, complex_form
from qornn_torch.nn.inputs import Window
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.parts import Squeezer, TwoModeSqueezer

MOST_POLES = 256

_NO_ZERO = 0.31 + 2.17j  # Any point that is none.


class Cavity(NamedTuple):
    """A circuit without its squeezers. Its variable is ``exp(2 pi i f stride)``, for cycles a step.

    ``stride`` is the loops' greatest common divisor, and ``looped`` has their lengths over it.
    """

    looped: Looped
    stride: int

    @staticmethod
    def has_poles(circuit: Circuit) -> bool:
        lengths = circuit.loop_lengths
        is_constant = circuit.period == 1 and not circuit.control_columns
        return is_constant and 0 < sum(lengths) <= MOST_POLES * math.gcd(*lengths)

    @staticmethod
    def of(circuit: Circuit) -> "Cavity":
        system, lengths = circuit._looped(Window(0, 1), (Squeezer, TwoModeSqueezer))
        stride = math.gcd(*lengths)
        return Cavity(Looped(system, tuple(length // stride for length in lengths)), stride)

    def poles(self) -> Tensor:
        """``(members, poles)``."""
        A = complex_form(unrolled(self.looped).A[:, 0])
        return torch.linalg.eigvals(A.nan_to_num(0, 0, 0))

    def zeros(self, row: int, column: int) -> Tensor:
        """Of the first member's response from one wire to another."""
        A, B, C, D = (complex_form(part[0, 0]) for part in unrolled(self.looped)[:4])
        whole = blocks(A, B[:, [column]], C[[row]], D[[row]][:, [column]])
        loops = torch.diag((torch.arange(len(whole)) < len(A)).to(A))
        inverse = torch.linalg.solve_ex(whole - _NO_ZERO * loops, loops)[0].nan_to_num(0, 0, 0)
        found = _NO_ZERO + 1 / torch.linalg.eigvals(inverse)
        return found[found.abs().log().abs() < 10]

    def determinant(self, points: Tensor, wires: tuple[int, int] | None = None) -> Tensor:
        """It is 0 at each pole, or with ``wires`` at each zero. ``points`` is ``(members, n)``."""
        A, B, C, D = map(complex_form, self.looped.system[:4])
        matrix = A - torch.diag_embed(points[..., None] ** torch.tensor(self.looped.lengths))
        if wires is not None:
            row, column = (slice(wire, wire + 1) for wire in wires)
            parts = B[..., column], C[..., row, :], D[..., row, column]
            matrix = blocks(matrix, *(part.expand(*matrix.shape[:2], -1, -1) for part in parts))
        return torch.linalg.det(matrix)
