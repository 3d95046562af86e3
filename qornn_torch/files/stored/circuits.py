"""Files of circuits: a run's ``circuit.npz``, a setup's file, or an ``.npy`` with one matrix."""

import contextlib
import json
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.files.arrays import StoredArray, open_arrays
from qornn_torch.files.reading import PathLike, require_format
from qornn_torch.files.stored import setups
from qornn_torch.files.stored.circuit_index import locate
from qornn_torch.files.stored.documents import parse_document
from qornn_torch.files.writing import atomic_file
from qornn_torch.gaussian.checks import check_symplectic, is_passive
from qornn_torch.gaussian.projection import MatrixKind, as_symplectic, has_two_readings
from qornn_torch.nn.qornn import QORNN, LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import setup_from
from qornn_torch.optics.export import as_setup, warn_of_own_code
from qornn_torch.tensors import as_tensor

FORMAT = 3
FILE_NAME = "circuit.npz"
EXTRAS = "extras.npz"

_OWN_ARRAYS = ("format", "matrix", "io_modes", "loop_efficiency", "loop_thermal_photons", "setup")
# A file is written in the oldest format that has all its arrays.
_FIRST_FORMAT_WITH = {
    **dict.fromkeys(["setup", "channel_setup", "channel_response"], 2),
    **dict.fromkeys(["channel_time_step", "channel_carrier"], 3),
}
_MOST_MATRIX_MODES = 64


@dataclass(frozen=True)
class SavedCircuit:
    """What a ``circuit.npz`` holds. ``extras`` are the arrays that only some tasks add.

    ``setup`` describes a circuit that is more than a matrix with loop loss. ``matrix`` is then
    its lossless matrix, or is empty if it has none or a large one.

    ``matrix`` is symplectic, in xxpp order, with the ``io_modes`` first. To simulate it, call
    ``layer()``.
    """

    matrix: Tensor
    io_modes: int
    loop_efficiency: float = 1.0
    loop_thermal_photons: float = 0.0
    extras: dict[str, Tensor] = field(default_factory=dict)
    setup: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self,
            "matrix",
            as_tensor(self.matrix, None if hasattr(self.matrix, "dtype") else torch.float64),
        )

    @classmethod
    @torch.no_grad()
    def of(cls, layer: Recurrent, member: int = 0, extras: dict[str, Tensor] | None = None) -> Self:
        """One member of any circuit."""
        if isinstance(layer, LoopedCircuit) and layer.displacement is None:
            warn_of_own_code(layer)
            matrix = layer.parameterization.in_float64()[... if layer.ensemble is None else member]
            loss = layer._efficiency_of(member), layer.loop_thermal_photons
            return cls(matrix.clone(), layer.io_modes, *loss, extras or {})
        setup = as_setup(layer, member)
        warn_of_own_code(layer)  # Only now is it known to be saved at all.
        circuit = Circuit.from_dict(setup, dtype=torch.float64)
        matrix = torch.empty(0, 0, dtype=torch.float64)
        if circuit.memory_modes <= _MOST_MATRIX_MODES:
            with contextlib.suppress(InputError):
                matrix = circuit.matrix
        return cls(matrix, layer.io_modes, extras=extras or {}, setup=setup)

    def layer(self) -> Any:
        """The circuit in float64, with its loss: a ``QORNN``, or a ``Circuit`` for a setup."""
        if self.setup is not None:
            return Circuit.from_dict(self.setup, dtype=torch.float64)
        return QORNN.from_matrix(
            self.matrix,
            self.io_modes,
            loop_efficiency=self.loop_efficiency,
            loop_thermal_photons=self.loop_thermal_photons,
        )

    @property
    def kind(self) -> str:
        if self.setup is not None:
            return "a setup"
        return "a passive circuit" if is_passive(self.matrix) else "a circuit with squeezers"

    @property
    def memory_modes(self) -> int:
        if self.setup is None:
            return len(self.matrix) // 2 - self.io_modes
        return sum(setup_from(self.setup).lengths)

    def require_matrix(self, purpose: str) -> None:
        if self.setup is not None:
            raise InputError(f"{purpose} needs a matrix with loops of one step, not a setup.")

    def save(self, path: PathLike) -> None:
        """Write it as an ``.npz`` that ``load_circuit`` reads."""
        tensors = {"matrix": self.matrix, **self.extras}
        if self.setup is not None:
            tensors["setup"] = as_bytes(self.setup)
        arrays = {name: torch.as_tensor(part).numpy(force=True) for name, part in tensors.items()}
        with atomic_file(Path(path)) as file:
            np.savez(
                file,
                format=max(_FIRST_FORMAT_WITH.get(name, 1) for name in tensors),
                io_modes=self.io_modes,
                loop_efficiency=self.loop_efficiency,
                loop_thermal_photons=self.loop_thermal_photons,
                **arrays,  # type: ignore[arg-type]
            )


def save_extras(path: Path, extras: dict[str, Tensor]) -> None:
    """The arrays of a task that has no circuit's file to add them to."""
    arrays: dict[str, Any] = {name: part.numpy(force=True) for name, part in extras.items()}
    with atomic_file(path) as file:
        np.savez(file, format=1, **arrays)


def as_bytes(setup: dict[str, Any]) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(setup).encode()), dtype=torch.uint8)


def from_bytes(stored: Tensor) -> dict[str, Any]:
    text = stored.numpy().tobytes().decode(errors="replace")
    return setups.read_setup(dict(parse_document(text, "The stored setup") or {}))


def load_circuit(
    path: PathLike, kind: MatrixKind | None = None, *, name: str | None = None
) -> SavedCircuit:
    """Read a run folder, a ``circuit.npz``, a setup's file, or an ``.npy`` with one I/O mode.

    An ``.npy`` holds a unitary or a symplectic matrix, I/O mode first. Unless ``kind`` says
    which, a complex one is a unitary and a real one is symplectic.

    ``name`` chooses among a run's circuits, as ``"decoder"`` or ``"blocks.0.circuit"``. Without
    it, a run with several gives its first, and warns.
    """
    path = locate(path, FILE_NAME, name)
    if os.fspath(path).lower().endswith(setups.SUFFIXES):
        return SavedCircuit.of(setups.load_setup(path))
    with open_arrays(path) as arrays:
        what = f"The matrix in {path}"
        if "" in arrays:
            return SavedCircuit(bare_matrix(_square(arrays[""], what), what, kind), 1)
        if "format" in arrays:
            require_format(path, _number(path, arrays, "format", FORMAT), FORMAT)
        if missing := [key for key in ("matrix", "io_modes") if key not in arrays]:
            raise InputError(f"{path} is no circuit file: it lacks {' and '.join(missing)}.")
        extras = {
            key: torch.from_numpy(array.read())
            for key, array in arrays.items()
            if key not in _OWN_ARRAYS and array.dtype.kind in "biufc"
        }
        if "setup" in arrays:
            setup = from_bytes(torch.from_numpy(arrays["setup"].read()))
            return SavedCircuit(
                as_tensor(arrays["matrix"].read()), setup["io_modes"], 1, 0, extras, setup
            )
        matrix = _stored_matrix(_square(arrays["matrix"], what), what, kind)
        io_modes = _number(path, arrays, "io_modes", 1)
        return SavedCircuit(
            matrix,
            limits.require_count(f"io_modes in {path}", io_modes, 1, len(matrix) // 2),
            _number(path, arrays, "loop_efficiency", 1.0),
            _number(path, arrays, "loop_thermal_photons", 0.0),
            extras,
        )


def bare_matrix(array: np.ndarray, name: str, kind: MatrixKind | None) -> Tensor:
    """The symplectic matrix that a user's array stands for."""
    given = as_tensor(array, torch.float64)
    matrix = as_symplectic(given, name, kind)
    if kind is None and has_two_readings(given):
        warnings.warn(
            f"{name} has two readings. It is taken as a symplectic matrix on {len(given) // 2} "
            f"modes, but is also a real unitary on {len(given)}. To choose, give its kind "
            "(unitary or symplectic), or save a unitary as a complex array.",
            InputWarning,
            stacklevel=3,
        )
    return matrix


def _stored_matrix(array: np.ndarray, name: str, kind: MatrixKind | None) -> Tensor:
    """A float64 matrix that passes as it is stays as it is."""
    matrix = as_tensor(array, torch.float64)
    if array.dtype == np.float64 and kind != "unitary":
        try:
            check_symplectic(matrix)
            return matrix
        except InputError:
            pass
    return as_symplectic(matrix, name, kind)


def _number(path: PathLike, arrays: dict[str, StoredArray], name: str, default: float) -> float:
    if name in arrays and arrays[name].size != 1:
        raise ShapeError(f"{name} in {path} has shape {arrays[name].shape}, but is one number.")
    return arrays[name].read().item() if name in arrays else default


def _square(array: StoredArray, name: str) -> np.ndarray:
    if len(array.shape) != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ShapeError(f"{name} has shape {array.shape}, but must be square.")
    limits.require_count(f"{name}'s size", array.shape[0], 1, 2 * limits.MAX_MODES, 8 * array.size)
    return array.read()
