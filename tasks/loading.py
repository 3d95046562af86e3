"""Opening a trained task."""

import os
from collections.abc import Iterable
from pathlib import Path

import torch

from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike
from qornn_torch.tasks.catalogue import Catalogue
from qornn_torch.tasks.task import Task
from qornn_torch.training.checkpoints import kept_input, read_checkpoint


def load_task(path: PathLike, tasks: Iterable[type[Task]] = ()) -> Task:
    """The task in a checkpoint or a run folder, with all its restarts.

    It needs no other file, and runs no code from this one: ``tasks`` has your own classes.
    """
    checkpoint = read_checkpoint(path)
    own = [task for task in tasks if checkpoint["task"] in (task.name, task.__name__.lower())]
    kind = own[0] if own else Catalogue()[checkpoint["task"]]
    options = dict(checkpoint.get("hyper_parameters", {}))
    folder = Path(path).expanduser().absolute()
    folder = folder if folder.is_dir() else folder.parent.parent
    for name, value in options.items():
        if isinstance(value, str) and value.isprintable() and value:
            copy = folder / kept_input(f"model.{name}", value)
            options[name] = str(copy) if os.path.isfile(copy) else value
    try:
        with torch.random.fork_rng(devices=[]):
            task = kind(**options)
        task.on_load_checkpoint(checkpoint)
        task.load_state_dict(checkpoint["state_dict"])
    except (TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{path} does not fit the class {kind.__name__} as it is now: {reason}"
        ) from None
    return task
