"""The optimizer and its learning rate."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Timer

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.training import restarts

_ADAM_BETAS = (0.9, 0.99)


class CosineAdam(LightningModule):
    """Adam, which is elementwise so that restarts never interact, at a rate that falls to 0.

    The cosine follows the Trainer's updates, or else its epochs or its time; a run without an end
    keeps its rate. It gives way to any scheduler, and to any callback that sets the rate.
    """

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        self.learning_rate = limits.require_number(
            "learning_rate", learning_rate, 0, exclusive=True
        )
        self._first_rates: dict[tuple[int, int], float] = {}
        self._last_rates: dict[tuple[int, int], float] = {}
        self._total_updates: float = math.inf

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError("Tasks need float64, which Apple's MPS lacks. Use accelerator='cpu'.")
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError("16 bits can't hold a quantum state. Use a mixed precision, or none.")

    def configure_optimizers(self) -> Any:
        # Lightning can't clip for a fused optimizer under mixed precision.
        is_mixed = self._trainer is not None and "mixed" in str(self.trainer.precision)
        fused = self.device.type in ("cpu", "cuda") and not is_mixed
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return torch.optim.Adam(trained, self.learning_rate, _ADAM_BETAS, fused=fused)

    def on_fit_start(self) -> None:
        # Before a checkpoint brings back the rates at which its run stopped.
        self._first_rates = {key: group["lr"] for key, group in self._groups().items()}

    def on_train_start(self) -> None:
        total = self.trainer.estimated_stepping_batches
        self._total_updates = total if total > 0 else math.inf
        self._last_rates = {} if self.global_step else dict(self._first_rates)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A function of the step alone: a scheduler would be state to restore, and time per step.
        factor = (1 + math.cos(math.pi * min(self._share_done(), 1))) / 2
        for key, group in self._groups().items():
            is_ours = self._last_rates.get(key, group["lr"]) == group["lr"]
            if is_ours and not self.trainer.lr_scheduler_configs:
                first = self._first_rates.setdefault(key, group["lr"])
                group["lr"] = self._last_rates[key] = first * factor
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0, 0, 0)

    def _groups(self) -> dict[tuple[int, int], dict[str, Any]]:
        return {
            (number, index): group
            for number, optimizer in enumerate(self.trainer.optimizers)
            for index, group in enumerate(optimizer.param_groups)
        }

    def _share_done(self) -> float:
        if self._total_updates < math.inf:
            return self.global_step / self._total_updates
        if (epochs := self.trainer.max_epochs or -1) > 0:
            return self.current_epoch / epochs
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                spent = timer.time_elapsed()
                return self.trainer.strategy.broadcast(spent / max(spent + left, 1e-9))
        return 0

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """By norm, each restart is clipped by its own: one that diverges must not stop the rest."""
        if not gradient_clip_val:
            return
        if (
            gradient_clip_algorithm == "value"
            or restarts.count(self) == 1
            or restarts.share_parameters(self)
        ):
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
            return
        slopes = [p.grad for p in self.parameters() if p.grad is not None]
        norms = torch.cat([slope.reshape(len(slope), -1) for slope in slopes], dim=1).norm(dim=1)
        for slope in slopes:
            slope.movedim(0, -1).mul_((gradient_clip_val / (norms + 1e-6)).clamp(max=1))
