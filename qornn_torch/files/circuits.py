"""Files of circuits: a run's ``circuit.npz``, or an ``.npy`` with one matrix."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, NotSymplecticError, ShapeError
from qornn_torch.files.arrays import StoredArray, open_arrays
from qornn_torch.files.reading import PathLike, require_format
from qornn_torch.files.writing import atomic_file
from qornn_torch.gaussian.checks import check_symplectic, is_passive
from qornn_torch.gaussian.conventions import complex_form, identity_like
from qornn_torch.gaussian.gates import interferometer
from qornn_torch.nn.qornn import QORNN

FORMAT = 1
FILE_NAME = "circuit.npz"

_EXTRAS = ("channel", "modulation", "delay", "spatial_copies", "temporal_copies")


@dataclass(frozen=True)
class SavedCircuit:
    """What a ``circuit.npz`` holds. ``extras`` are the arrays that only some tasks add."""

    matrix: Tensor
    io_modes: int
    loop_efficiency: float = 1.0
    loop_thermal_photons: float = 0.0
    extras: dict[str, Tensor] = field(default_factory=dict)

    def layer(self) -> QORNN:
        """The circuit as a float64 layer, with its loop loss."""
        return QORNN.from_matrix(
            self.matrix,
            self.io_modes,
            loop_efficiency=self.loop_efficiency,
            loop_thermal_photons=self.loop_thermal_photons,
        )

    def save(self, path: PathLike) -> None:
        tensors = {"matrix": self.matrix, **self.extras}
        with atomic_file(Path(path)) as file:
            np.savez(
                file,
                format=FORMAT,
                io_modes=self.io_modes,
                loop_efficiency=self.loop_efficiency,
                loop_thermal_photons=self.loop_thermal_photons,
                **{name: tensor.numpy(force=True) for name, tensor in tensors.items()},  # type: ignore[arg-type]
            )


def load_circuit(path: PathLike) -> SavedCircuit:
    """Read a run folder, a ``circuit.npz``, or an ``.npy`` of a circuit with one I/O mode.

    An ``.npy`` holds a complex unitary or a real symplectic matrix, I/O mode first.
    """
    if Path(path).is_dir():
        path = Path(path, FILE_NAME)
    with open_arrays(path) as arrays:
        if "" in arrays:
            return SavedCircuit(_symplectic(arrays[""], f"The matrix in {path}"), 1)
        if "format" in arrays:
            require_format(path, _number(path, arrays, "format", FORMAT), FORMAT)
        if missing := [name for name in ("matrix", "io_modes") if name not in arrays]:
            raise InputError(f"{path} is no circuit file: it lacks {' and '.join(missing)}.")
        matrix = _symplectic(arrays["matrix"], f"The matrix in {path}")
        io_modes = _number(path, arrays, "io_modes", 1)
        limits.require_count(f"io_modes in {path}", io_modes, 1, len(matrix) // 2)
        extras = {name: torch.from_numpy(arrays[name].read()) for name in _EXTRAS if name in arrays}
        return SavedCircuit(
            matrix,
            int(io_modes),
            _number(path, arrays, "loop_efficiency", 1.0),
            _number(path, arrays, "loop_thermal_photons", 0.0),
            extras,
        )


def _number(path: PathLike, arrays: dict[str, StoredArray], name: str, default: float) -> float:
    if name in arrays and arrays[name].size != 1:
        raise ShapeError(f"{name} in {path} has shape {arrays[name].shape}, but is one number.")
    return arrays[name].read().item() if name in arrays else default


def _symplectic(array: StoredArray, name: str) -> Tensor:
    if len(array.shape) != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ShapeError(f"{name} has shape {array.shape}, but must be square.")
    limits.require_count(f"{name}'s size", array.shape[0], 1, 2 * limits.MAX_MODES, 8 * array.size)
    is_complex = array.dtype.kind == "c"
    matrix = torch.from_numpy(array.read().astype(np.complex128 if is_complex else np.float64))
    defect = float((matrix @ matrix.mH - identity_like(matrix)).abs().max())
    is_unitary = defect < 1e-5
    if is_complex and not is_unitary:
        raise NotSymplecticError(
            f"{name} is complex but not unitary, so its circuit is not symplectic: "
            f"U U* differs from the identity by {defect:.2g}."
        )
    if is_complex:
        matrix = interferometer(matrix)
    try:
        check_symplectic(matrix, name)
    except InputError as error:
        if is_unitary:
            raise type(error)(f"{error} If it is a unitary, save it as a complex array.") from None
        raise
    if is_unitary and (is_complex or array.dtype.itemsize < 8) and not is_passive(matrix):
        # It was meant to be passive, and its rounding must not pass for squeezing.
        left, _, right = torch.linalg.svd(complex_form(matrix))
        return interferometer(left @ right)
    return matrix
