"""Reading a checkpoint without running code."""

import os
import pathlib
import pickle
from typing import Any

import numpy as np
import torch

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike, existing_file, require_format

FORMAT = 2
FILE_NAME = "checkpoints/last.ckpt"
INPUTS = "inputs"


def kept_input(option: str, path: str) -> pathlib.Path:
    """Where a run folder keeps the file that this option names."""
    return pathlib.Path(INPUTS, option, pathlib.PureWindowsPath(os.path.normpath(path)).name)


def _numpy_scalar(dtype: np.dtype[Any], raw: bytes) -> Any:
    if dtype.kind not in "biufU":
        raise pickle.UnpicklingError(f"A NumPy scalar of {dtype} is not loaded.")
    return np.frombuffer(raw, dtype)[0]


# Format 1 may hold options as NumPy scalars. Lightning's own loaders must read those too.
torch.serialization.add_safe_globals(
    [
        (_numpy_scalar, "numpy._core.multiarray.scalar"),
        np.dtype,
        *{type(np.dtype(code)) for code in "?bBhHiIlLqQefdU"},
    ]
)


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """That in a file or in a run folder."""
    if pathlib.Path(path).expanduser().is_dir():
        path = pathlib.Path(path, FILE_NAME)
    path = existing_file(path, limits.MAX_ARRAY_BYTES)
    limits.require_memory(2 * path.stat().st_size, f"Loading {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError, OSError):
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values; it was not loaded."
        ) from None
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("task"), str):
        raise InputError(f"{path} is not a checkpoint of a qornn task.")
    require_format(path, checkpoint.get("format"), FORMAT)
    return checkpoint
