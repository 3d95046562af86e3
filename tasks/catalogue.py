"""The tasks by name, and opening a checkpoint of any of them."""

import pickle
from typing import Any

import torch

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike, existing_file, require_format
from qornn_torch.tasks.ensemble import CHECKPOINT_FORMAT, EnsembleTask
from qornn_torch.tasks.entangler import Entangler
from qornn_torch.tasks.qce import QCE
from qornn_torch.tasks.stqm import STQM
from qornn_torch.tasks.superadditivity import Superadditivity

TASKS: dict[str, type[EnsembleTask]] = {
    task.name: task for task in (STQM, QCE, Entangler, Superadditivity)
}


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    path = existing_file(path, limits.MAX_ARRAY_BYTES)
    limits.require_memory(2 * path.stat().st_size, f"Loading {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, OSError):
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values; it was not loaded."
        ) from None
    if not isinstance(checkpoint, dict) or checkpoint.get("task") not in TASKS:
        raise InputError(f"{path} is not a checkpoint of a qornn task.")
    require_format(path, checkpoint.get("format"), CHECKPOINT_FORMAT)
    return checkpoint


def load_task(path: PathLike) -> EnsembleTask:
    """The task in a checkpoint, with all its restarts. It needs no other file, and runs no code."""
    checkpoint = read_checkpoint(path)
    task = TASKS[checkpoint["task"]](**checkpoint["hyper_parameters"])
    task.on_load_checkpoint(checkpoint)
    task.load_state_dict(checkpoint["state_dict"])
    return task
