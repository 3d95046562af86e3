"""The Lightning trainer behind every run."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from qornn_torch import limits
from qornn_torch.datamodules.loaders import UPDATES_PER_EPOCH
from qornn_torch.datamodules.source import Source
from qornn_torch.errors import InputError
from qornn_torch.experiments.runs.signatures import TrainerOptions
from qornn_torch.files.writing import atomic_file
from qornn_torch.tasks.task import Task
from qornn_torch.training import racing
from qornn_torch.training.checkpoints import read_checkpoint
from qornn_torch.training.setting_errors import circuits_with_errors

_MOST_VALIDATIONS = 100


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        with atomic_file(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class _Seeds(Callback):
    """A task's own random numbers follow from each epoch's first step, so that runs resume."""

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        count_epochs(trainer)
        data: Any = trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, Source):
            torch.manual_seed(data.stream_seed(2**31, trainer.global_step))


def count_epochs(trainer: Trainer) -> None:
    """From the batches. After a resume, Lightning's own count may be one off in either way."""
    epochs: Any = trainer.fit_loop.epoch_progress.current
    batches = trainer.fit_loop.epoch_loop.batch_progress.total.completed
    epochs.completed = epochs.processed = -(-batches // UPDATES_PER_EPOCH)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning{part}") for part in ("", ".pytorch", ".fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.|wandb")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def plan(task: Task, data: Source, options: TrainerOptions) -> tuple[int, bool]:
    """The updates of all restarts, and whether the best are polished after them."""
    may_race = options.race_with_errors or not circuits_with_errors(task)
    races = bool(options.race) and may_race and racing.can_race(task, data)
    return options.max_steps or (task.race_updates if races else task.default_updates), races


def fit(task: Task, data: Source, options: TrainerOptions) -> None:
    """Train as a run does, with no folder and no curves."""
    updates, races = plan(task, data, options)
    with quiet_libraries(), torch.random.fork_rng(devices=[]):
        build_trainer(updates, options, validate=False).fit(task, datamodule=data)
    if races:
        racing.finish_race(task, data, updates)


def build_trainer(
    updates: int,
    options: TrainerOptions | None = None,
    callbacks: Sequence[Callback] = (),
    validate: bool = True,
    profiler: Any = None,
) -> Trainer:
    options = options or TrainerOptions()
    interval = options.check_val_every_n_epoch
    if interval is None:
        interval = max(updates // (UPDATES_PER_EPOCH * _MOST_VALIDATIONS), 1)
    limits.require_count("trainer.check_val_every_n_epoch", interval, 1)
    accelerator: str = options.accelerator
    if accelerator == "auto":  # Lightning would pick Apple's MPS, which has no float64.
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        trainer = Trainer(
            max_steps=updates,
            accelerator=accelerator,
            devices=options.devices,
            callbacks=[_Seeds(), *callbacks],
            # A plain environment, or Lightning would take a Slurm job of sweep workers for DDP.
            plugins=[_AtomicCheckpoints(), LightningEnvironment()],
            check_val_every_n_epoch=interval,
            limit_val_batches=float(validate),
            num_sanity_val_steps=-int(validate),  # The curves' first point.
            logger=False,
            log_every_n_steps=1,
            profiler=profiler,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except MisconfigurationException as error:
        raise InputError(f"trainer: {error}") from None
    if profiler is not None:  # Lightning would only print its report, where it is silenced.
        trainer.profiler.filename = trainer.profiler.filename or "profile"  # type: ignore[attr-defined]
    return trainer
