"""A symplectic matrix as beam splitters, phase shifters and squeezers."""

import cmath
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qornn_torch.errors import NotSymplecticError, ShapeError
from qornn_torch.gaussian import gates
from qornn_torch.gaussian.checks import check_symplectic
from qornn_torch.gaussian.conventions import NEPERS_TO_DB, complex_form
from qornn_torch.gaussian.state import quadratures_of
from qornn_torch.tensors import TensorLike, as_tensor

TOLERANCE = 1e-9

_NEGLIGIBLE = 1e-13
# The last unitary, the squeezing strengths and the first unitary.
_Factors = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]


class Gate(NamedTuple):
    """A gate, named as the function that gives its matrix, with that function's arguments.

    ``kind`` is that name, ``modes`` are those that it acts on, and ``parameters`` has its
    ``theta``, ``phi`` or ``r``. Angles are in radians.
    """

    kind: Literal["beam_splitter", "phase_shifter", "squeezer"]
    modes: tuple[int, ...]
    parameters: dict[str, float]

    @property
    def squeezing_db(self) -> float | None:
        return NEPERS_TO_DB * self.parameters["r"] if self.kind == "squeezer" else None

    def matrix(self) -> Tensor:
        return getattr(gates, self.kind)(**self.parameters, dtype=torch.float64)


def compose(sequence: Sequence[Gate], modes: int) -> Tensor:
    """The symplectic matrix of the gates, the first of which acts first."""
    matrix = torch.eye(2 * int(modes), dtype=torch.float64)
    for gate in sequence:
        rows = quadratures_of(gate.modes, int(modes))
        matrix[rows] = gate.matrix() @ matrix[rows]
    return matrix


def decompose(matrix: TensorLike) -> list[Gate]:
    """Gates that multiply back to ``matrix`` within 1e-9 in every entry, or else an error.

    A mesh, a squeezer on each mode and a second mesh; one mesh if nothing is squeezed.
    """
    matrix = as_tensor(matrix, torch.float64).detach().cpu()
    check_symplectic(matrix)
    if matrix.ndim != 2:
        raise ShapeError(f"matrix has shape {tuple(matrix.shape)}; decompose one member at a time.")
    closest = math.inf
    for sequence in _candidates(matrix):
        error = float((compose(sequence, len(matrix) // 2) - matrix).abs().max())
        if error <= TOLERANCE:
            return sequence
        closest = min(closest, error)
    raise NotSymplecticError(
        f"No gates were found that give this matrix within {TOLERANCE:g} (the closest are off by "
        f"{closest:.2g}). It must be symplectic to float64 precision: convert a layer with "
        ".double() before taking its matrix, and pass a rounded one through QORNN.from_matrix."
    )


def _candidates(matrix: Tensor) -> Iterator[list[Gate]]:
    yield _mesh(complex_form(matrix).numpy())
    for factorize in (_walrus_factors, _eigenvector_factors):
        try:
            last, strengths, first = factorize(matrix)
        except (ValueError, RuntimeError, OSError, np.linalg.LinAlgError):  # Or it has no cache.
            continue
        # Both stretch x, which a squeezer does at phi = pi.
        squeezers = [
            Gate("squeezer", (mode,), {"r": float(r), "phi": math.pi})
            for mode, r in enumerate(strengths)
            if r > _NEGLIGIBLE
        ]
        yield _mesh(first) + squeezers + _mesh(last)


def _walrus_factors(matrix: Tensor) -> _Factors:
    from thewalrus.decompositions import blochmessiah  # It takes a second to import.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The result is checked instead.
        last, stretch, first = map(torch.from_numpy, blochmessiah(matrix.numpy()))
    strengths = stretch.diagonal()[: len(matrix) // 2].log()
    return complex_form(last).numpy(), strengths.numpy(), complex_form(first).numpy()


def _eigenvector_factors(matrix: Tensor) -> _Factors:
    """Bloch-Messiah for where thewalrus' fails: equal, zero or tiny squeezing.

    The stretched directions of the matrix, read as complex vectors, are orthonormal. Only the
    unsqueezed ones may not be, and there any completion by QR does equally well.
    """
    n = len(matrix) // 2
    left, stretches, right = torch.linalg.svd(matrix)
    last = torch.linalg.qr(torch.complex(left[:n, :n], left[n:, :n])).Q
    first = last.mH @ complex_form(left @ right)
    return last.numpy(), stretches[:n].log().numpy(), first.numpy()


def _mesh(unitary: NDArray[Any]) -> list[Gate]:
    """A rectangular mesh between neighbouring modes (Clements et al., arXiv:1603.08788).

    Rotations from the right and from the left clear one diagonal after another. The phases that
    remain stand in the middle of the mesh.
    """
    rest, n = unitary.copy(), len(unitary)
    before: list[Gate] = []
    after: list[Gate] = []
    for diagonal in range(n - 1):
        for along in range(diagonal + 1):
            from_right = diagonal % 2 == 0
            column = diagonal - along if from_right else along
            row = n - 1 - diagonal + column
            cleared = rest[row, column]
            if abs(cleared) < _NEGLIGIBLE:
                continue
            kept = rest[row, column + 1] if from_right else rest[row - 1, column]
            theta = math.atan2(abs(cleared), abs(kept))
            phi = math.remainder(cmath.phase(cleared) - cmath.phase(kept), math.tau)
            reflected = cmath.rect(math.sin(theta), phi)
            undo = np.array(
                [[math.cos(theta), reflected.conjugate()], [-reflected, math.cos(theta)]]
            )
            pair = [column, column + 1] if from_right else [row - 1, row]
            gate = Gate("beam_splitter", tuple(pair), {"theta": theta, "phi": phi})
            if from_right:
                rest[:, pair] = rest[:, pair] @ undo
                before.append(gate)
            else:
                rest[pair] = undo @ rest[pair]
                after.append(gate)
    phases = [
        Gate("phase_shifter", (mode,), {"phi": float(phi)})
        for mode, phi in enumerate(np.angle(rest.diagonal()))
        if abs(phi) > _NEGLIGIBLE
    ]
    return before + phases + after[::-1]
