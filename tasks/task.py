"""What all tasks share: independent restarts in one tensor, and choosing the best of them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from qornn_torch import limits
from qornn_torch.datamodules.loaders import Once, Updates
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.errors import InputError
from qornn_torch.files.circuits import SavedCircuit
from qornn_torch.files.reading import require_format
from qornn_torch.nn.qornn import QORNN
from qornn_torch.tasks.members import take

CHECKPOINT_FORMAT = 1

_ADAM_BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class Outcome:
    """A trained task's result: the entries of ``result.json``, and the best restart."""

    summary: dict[str, Any]
    circuit: SavedCircuit
    best: "EnsembleTask"
    best_index: int


class EnsembleTask(LightningModule, ABC):
    """Trains every member on its own cost. Adam is elementwise, so they never interact."""

    name: ClassVar[str]
    metric: ClassVar[str]
    default_updates: ClassVar[int]

    layer: QORNN

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        limits.require_number("learning_rate", learning_rate, 0, exclusive=True)
        self.learning_rate = learning_rate
        self.history: dict[int, Tensor] = {}  # Every member's validation score, by update.
        self._total_updates: float = self.default_updates

    def build_layer(
        self, io_modes: int, memory_modes: int, restarts: int, variants: int, **options: Any
    ) -> None:
        """Make ``self.layer`` with ``restarts`` members for each of the task's ``variants``."""
        limits.require_count("io_modes", io_modes, 1)
        limits.require_count("memory_modes", memory_modes, 0)
        limits.require_count("restarts", restarts, 1)
        members, modes = restarts * variants, io_modes + memory_modes
        size = members * self.member_bytes(io_modes, modes)
        limits.require_count("The number of modes", modes, 1, limits.MAX_MODES, size)
        limits.require_count("The number of restarts", members, 1, limits.MAX_MEMBERS, size)
        limits.require_memory(size, f"Training {members:,} restarts of {modes:,} modes")
        self.layer = QORNN(io_modes, memory_modes, ensemble=members, dtype=torch.float64, **options)

    def member_bytes(self, io_modes: int, modes: int) -> int:
        """A generous estimate of the memory that one member needs during an update."""
        return 3000 * modes**2

    @abstractmethod
    def cost(self, batch: Any) -> Tensor:
        """What each member minimizes."""

    @abstractmethod
    def score(self, batch: Any) -> Tensor:
        """What the best member maximizes; NaN for one that must not be chosen."""

    @abstractmethod
    def describe(self, data: SeriesData | None) -> dict[str, Any]:
        """For a task of one member: its ``value``, its ``bound``, and whatever else it reports."""

    def extras(self) -> dict[str, Tensor]:
        """For a task of one member: the arrays that are saved beside its matrix."""
        return {}

    @property
    def members(self) -> int:
        return self.layer.ensemble or 1

    @torch.no_grad()
    def conclude(self, data: SeriesData | None = None) -> Outcome:
        """Choose the best member on the validation states, and score it on fresh ones."""
        scores = self.score(None if data is None else data.validation_batch().to(self.device))
        usable = scores[scores.isfinite()]
        if not len(usable):
            raise InputError(
                "No restart ended as a usable circuit: all diverged, amplify without end or break "
                "the task's constraint. Try a lower learning_rate, more restarts or more updates."
            )
        index = int(scores.nan_to_num(-math.inf, -math.inf).argmax())
        best = take(self, slice(index, index + 1))
        summary = {"task": self.name, "metric": self.metric, **best.describe(data)}
        summary["gap_to_bound"] = summary["bound"] - summary["value"]
        quartiles = usable.quantile(usable.new_tensor([0, 0.25, 0.5, 0.75, 1])).tolist()
        names = ("worst", "lower_quartile", "median", "upper_quartile", "best")
        summary["spread"] = {
            "members": len(scores),
            "set_aside": len(scores) - len(usable),
            **dict(zip(names, quartiles, strict=True)),
        }
        summary |= self.compare(scores)
        return Outcome(summary, best.saved_circuit(), best, index)

    @torch.no_grad()
    def saved_circuit(self) -> SavedCircuit:
        """For a task of one member: what its ``circuit.npz`` holds."""
        layer = self.layer
        loss = layer.loop_efficiency, layer.loop_thermal_photons
        return SavedCircuit(layer.matrix[0], layer.io_modes, *loss, self.extras())

    def compare(self, scores: Tensor) -> dict[str, Any]:
        """What the task reports about all members' validation ``scores``, beside their spread."""
        return {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        fused = self.device.type in ("cpu", "cuda")
        return torch.optim.Adam(self.parameters(), self.learning_rate, _ADAM_BETAS, fused=fused)

    def on_train_start(self) -> None:
        total = self.trainer.estimated_stepping_batches
        self._total_updates = total if 0 < total < math.inf else self.default_updates

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        return self.cost(batch).sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A function of the step alone: a scheduler would be state to restore, and time per step.
        progress = min(self.global_step / self._total_updates, 1)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * (1 + math.cos(math.pi * progress)) / 2
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0, 0, 0)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        scores = self.score(batch)
        if self.trainer.state.fn == "fit":
            self.history[self.global_step] = scores.cpu()
        self.log(f"val_{self.metric}", scores.nan_to_num(-math.inf).max(), batch_size=1)

    def test_step(self, batch: Any, batch_index: int) -> None:
        outcome = self.conclude(self.trainer.datamodule)  # type: ignore[attr-defined]
        self.log(
            self.metric, torch.tensor(outcome.summary["value"], dtype=torch.float64), batch_size=1
        )

    # A task with vacuum input needs no data. The others get theirs from a datamodule.
    def train_dataloader(self) -> Updates:
        return Updates(self.trainer, int)

    def val_dataloader(self) -> Once:
        return Once(0)

    def test_dataloader(self) -> Once:
        return Once(0)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if device.type == "cpu":  # It is there already, which spares Lightning's walk over it.
            return batch
        return super().transfer_batch_to_device(batch, device, index)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format": CHECKPOINT_FORMAT, "task": self.name, "history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format("The checkpoint", checkpoint.get("format"), CHECKPOINT_FORMAT)
        self.history = dict(checkpoint["history"])
