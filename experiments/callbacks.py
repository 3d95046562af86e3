"""Callbacks for users' own trainers."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike
from qornn_torch.hardware import borealis
from qornn_torch.hardware.borealis.certificate import Certificate, checked, squeezing_level
from qornn_torch.hardware.borealis.settings import Bits, pulses
from qornn_torch.tasks.task import Task


class BorealisExport(Callback):
    """When the training of a decoder ends, export its best restart as ``borealis.export`` does.

    ``certificate`` is a dict or a file. A task that doesn't fit is refused before it trains.
    """

    def __init__(
        self,
        bits: Bits,
        certificate: Certificate | PathLike,
        out: PathLike,
        squeezing: float | str = 1.0,
    ) -> None:
        self.bits, self.out, self.squeezing = bits, out, squeezing
        self.certificate = (
            checked(certificate)
            if isinstance(certificate, Mapping)
            else borealis.load_certificate(certificate)
        )
        pulses(bits, squeezing_level(squeezing, self.certificate))

    def on_fit_start(self, trainer: Trainer, task: LightningModule) -> None:
        if not isinstance(task, Task):
            raise InputError("Borealis runs a channel and its decoder, so it needs a task.")
        borealis.Angles.from_circuit(task.saved_circuit())

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            circuit = task.conclude(trainer.datamodule).circuit  # type: ignore[attr-defined]
            angles = borealis.Angles.from_circuit(circuit)
            borealis.export(angles, self.bits, self.certificate, self.out, squeezing=self.squeezing)
