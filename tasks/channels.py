"""The memory channels that a decoder undoes."""

import os

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from qornn_torch import limits
from qornn_torch.dynamics.steady import spectral_radius
from qornn_torch.dynamics.system import from_circuit
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.circuits import load_circuit
from qornn_torch.files.reading import PathLike
from qornn_torch.gaussian.checks import check_symplectic
from qornn_torch.gaussian.gates import haar_unitary, interferometer
from qornn_torch.tasks.recall import AMPLIFIES_ABOVE


def random_channel(memory_modes: int, seed: int) -> Tensor:
    """The symplectic matrix of a Haar-random passive channel with one I/O mode."""
    limits.require_count("channel_memory_modes", memory_modes, 0, limits.MAX_MODES)
    limits.require_count("channel_seed", seed, 0, 2**32 - 1)
    generator = torch.Generator().manual_seed(seed)
    return interferometer(haar_unitary(1 + memory_modes, generator=generator, dtype=torch.float64))


def given_channel(source: PathLike | ArrayLike) -> Tensor:
    """The symplectic matrix of a user's channel, from a file or from that matrix's entries."""
    if not isinstance(source, str | os.PathLike):
        try:
            matrix = torch.from_numpy(np.asarray(source).astype(float, casting="safe"))
        except (ValueError, TypeError):
            matrix = torch.empty(0)
        if matrix.ndim != 2:
            raise ShapeError("A channel that is not a file must be a real symplectic matrix.")
        check_symplectic(matrix, "The channel")
    else:
        saved = load_circuit(source)
        if saved.io_modes != 1:
            raise ShapeError(f"{source} has io_modes={saved.io_modes}, but a channel has 1.")
        if saved.loop_efficiency != 1:
            raise InputError(f"{source} has loss in its loops, but a channel must be lossless.")
        matrix = saved.matrix
    if (radius := float(spectral_radius(from_circuit(matrix, 1)))) > AMPLIFIES_ABOVE:
        raise InputError(
            f"The channel amplifies without end: its memory grows by {radius:.6g} in each step."
        )
    return matrix
