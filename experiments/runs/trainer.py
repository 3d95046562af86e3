"""The Lightning trainer behind every run."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from qornn_torch import limits
from qornn_torch.datamodules.loaders import UPDATES_PER_EPOCH
from qornn_torch.errors import InputError
from qornn_torch.files.writing import atomic_file
from qornn_torch.tasks.catalogue import read_checkpoint

_MOST_VALIDATIONS = 100


@dataclass
class TrainerOptions:
    """Options of Lightning's Trainer.

    Args:
        max_steps: Updates to train for.
        max_epochs: The same in epochs of 50 updates. If both are set, the lesser counts.
        check_val_every_n_epoch: Epochs between validations and checkpoints. Unset: every epoch,
            or as many as give 100 validations.
        accelerator: The kind of device. Only cpu is tested.
        devices: The number of devices. Restarts train as one tensor, on one.
        enable_progress_bar: Show a progress bar.
    """

    max_steps: int | None = None
    max_epochs: int | None = None
    check_val_every_n_epoch: int | None = None
    accelerator: Literal["cpu", "gpu", "cuda", "auto"] = "cpu"
    devices: Literal[1] = 1
    enable_progress_bar: bool = True

    def updates(self, default: int) -> int:
        counts = []
        for name, unit in (("max_steps", 1), ("max_epochs", UPDATES_PER_EPOCH)):
            if (count := getattr(self, name)) is not None:
                limits.require_count(f"trainer.{name}", count, 1, limits.MAX_UPDATES // unit)
                counts.append(count * unit)
        return min(counts, default=default)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        with atomic_file(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


def silence_libraries() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric", "matplotlib"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.|jsonargparse|wandb")


def build_trainer(
    updates: int,
    options: TrainerOptions | None = None,
    callbacks: Sequence[Callback] = (),
    validate: bool = True,
) -> Trainer:
    silence_libraries()
    options = options or TrainerOptions()
    interval = options.check_val_every_n_epoch
    if interval is None:
        interval = max(updates // (UPDATES_PER_EPOCH * _MOST_VALIDATIONS), 1)
    limits.require_count("trainer.check_val_every_n_epoch", interval, 1)
    try:
        return Trainer(
            max_steps=updates,
            accelerator=options.accelerator,
            devices=options.devices,
            callbacks=list(callbacks),
            # A plain environment, or Lightning would take a Slurm job of sweep workers for DDP.
            plugins=[_AtomicCheckpoints(), LightningEnvironment()],
            check_val_every_n_epoch=interval,
            limit_val_batches=int(validate),
            num_sanity_val_steps=int(validate),  # The curves' first point.
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except MisconfigurationException as error:
        raise InputError(f"trainer: {error}") from None
